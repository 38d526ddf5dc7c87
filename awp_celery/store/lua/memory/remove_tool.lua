--include ledger steps
-- Removes a generated tool that this step made, from the run's tree and from what is kept for later runs.
--
-- Arguments: run, step, token, owner, name, creator (the step's entry)
-- Replies:
--   removed
--   absent    there is no such tool
--   not_own   another step or an earlier run made it
--   refused   the token does not hold the lease
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local tree_tools = key.tools(head_of(args.run))
local kept_tools = key.kept_tools(args.owner)

local entry = redis.call('HGET', tree_tools, args.name)
if not entry then
  if redis.call('HEXISTS', kept_tools, args.name) == 1 then return reply('not_own') end
  return reply('absent')
end
if cjson.decode(entry).creator ~= args.creator then return reply('not_own') end
redis.call('HDEL', tree_tools, args.name)
if redis.call('HGET', kept_tools, args.name) == entry then redis.call('HDEL', kept_tools, args.name) end
return reply('removed')
