-- Reads the active version of each of a suite's artifacts.
--
-- Arguments: tenant, suite
-- Replies:
--   listed    with an entry for each artifact that is not at version 0: see add_prompt.lua
--   unknown   the tenant has no such suite
if redis.call('SISMEMBER', key.suites(args.tenant), args.suite) == 0 then return reply('unknown') end
local suite = args.tenant .. '|' .. args.suite
local active = redis.call('HGETALL', key.active_prompts(suite))
local entries = {}
for i = 1, #active, 2 do
  local name, version = active[i], tonumber(active[i + 1])
  if version > 0 then
    entries[#entries + 1] = redis.call('LINDEX', key.prompts(suite .. '|' .. name), version - 1)
  end
end
return reply('listed', entries)
