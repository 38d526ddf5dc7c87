-- Says which of some runs are pending or running, so that a worker can forget the others.
--
-- Arguments: runs
-- Replies with a list of those runs.
local under_way = {}
for _, run in ipairs(args.runs) do
  local status = run_field(run, 'status')
  if status == 'pending' or status == 'running' then under_way[#under_way + 1] = run end
end
return reply(under_way)
