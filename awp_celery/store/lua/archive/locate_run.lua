--include retention archive
-- Tells where a run is kept.
--
-- Arguments: run
-- Replies:
--   {now}   each archived tree that may hold the run has two entries: its root and its object
--   here    the run's tree is in Redis
--   newer   a later release has archived it
local root = run_field(args.run, 'root')
if root and run_field(root, 'seq') and run_field(args.run, 'seq') then return reply('here') end
local entries = {}
for _, candidate in ipairs(root and {root} or possible_roots(args.run)) do
  local object = run_field(candidate, 'archive')
  if object then
    if is_newer(candidate) then return reply('newer') end
    table.insert(entries, candidate)
    table.insert(entries, object)
  end
end
return reply({now = now}, entries)
