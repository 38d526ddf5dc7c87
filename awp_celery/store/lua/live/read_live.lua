--include ledger steps
-- Gives a watcher the new pieces of text of a run and those below it, and keeps the run's tree watched for a while.
--
-- Arguments: run, and
--   after?   the id of the last piece that was read; without it, the watcher begins now
--   anew     whether to change the tree's watch, which makes workers send the text of their calls from its start
--   leases   a list of [run, step, token], under which the watcher has seen calls begin
-- Replies:
--   {root, after, seq, ended, lost}   the entries are the pieces; `lost` has as keys the tokens that hold no lease
--   unknown                           there is no such run, or it is archived
local WATCH_MS = 10000
local BATCH = 500

local run = args.run
local root = run_field(run, 'root')
if not run_field(run, 'seq') then return reply('unknown') end
local live, watch = key.live(root), key.watch(root)
local has_ended = run_field(run, 'ended') ~= false

if not has_ended then
  local left_ms = redis.call('PTTL', watch)
  if args.anew or left_ms < 0 then
    redis.call('SET', watch, stamp, 'PX', WATCH_MS)
  elseif left_ms < WATCH_MS * 0.8 then
    redis.call('PEXPIRE', watch, WATCH_MS)
  end
end

local after = args.after
if not after then
  local newest = redis.call('XREVRANGE', live, '+', '-', 'COUNT', 1)[1]
  after = newest and newest[1] or '0-0'
end
local found = redis.call('XRANGE', live, '(' .. after, '+', 'COUNT', BATCH)
local pieces = {}
for _, entry in ipairs(found) do
  after = entry[1]
  local _, line, _, piece = unpack(entry[2])
  if string.find(line, '|' .. run .. '|', 1, true) then pieces[#pieces + 1] = piece end
end

-- Until the watcher has caught up, a call's own end may be among the pieces that are left.
local has_caught_up = #found < BATCH
local lost = {}
if has_caught_up then
  for _, lease in ipairs(args.leases) do
    local its_run, step, token = unpack(lease)
    if not holds_lease(its_run, step, token) then lost[token] = true end
  end
end
local seq = tonumber(run_field(run, 'seq'))
return reply({root = root, after = after, seq = seq, ended = has_ended and has_caught_up, lost = lost}, pieces)
