--include ledger
-- Reads what a run can still spend.
--
-- Arguments: run
-- Replies with what is free in the tightest of the run's accounts, for each resource that has a cap.
local found = {}
for _, resource in ipairs(DRAWABLE) do
  local free = balance(args.run, resource)
  if free < math.huge then found[resource] = math.max(0, free) end
end
return reply(found)
