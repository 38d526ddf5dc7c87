--include ledger steps
-- Passes on pieces of the text that models are writing, and says which runs somebody watches.
--
-- Arguments:
--   pieces   a list of [run, step, token, the piece as JSON]; one whose token does not hold the lease is dropped
--   runs     the runs to ask about
-- Replies with an object: for each of those runs that is watched, its tree's watch.
local KEPT_MS = 30000

for _, each in ipairs(args.pieces) do
  local run, step, token, piece = unpack(each)
  if holds_lease(run, step, token) then
    -- The run and those above it, since a watcher of any of them is to have the piece.
    local line, above = '|', run
    while above do
      line = line .. above .. '|'
      above = run_field(above, 'parent')
    end
    local live = key.live(run_field(run, 'root'))
    redis.call('XADD', live, 'MINID', string.format('%d', now - KEPT_MS), '*', 'runs', line, 'piece', piece)
    redis.call('PEXPIRE', live, KEPT_MS)
  end
end

local watches = {}
for _, run in ipairs(args.runs) do
  local root = run_field(run, 'root')
  watches[run] = root and redis.call('GET', key.watch(root)) or nil
end
return reply(watches)
