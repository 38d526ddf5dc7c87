--include ledger steps
-- Makes a version of an artifact active, if the one that it was measured against still is. Once for each call.
--
-- Arguments: run, step, token, call, tenant, suite, name, version, over (the version that it is to replace)
-- Replies:
--   {activated}   whether it became active, as when this call was first made
--   refused       the token does not hold the lease
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local earlier = redis.call('HGET', key.journal(args.run), args.call)
if earlier then return reply(cjson.decode(earlier)) end

local suite = args.tenant .. '|' .. args.suite
local active = tonumber(redis.call('HGET', key.active_prompts(suite), args.name) or 0)
local exists = args.version <= redis.call('LLEN', key.prompts(suite .. '|' .. args.name))
local answer = {activated = exists and (active == args.over or active == args.version)}
if answer.activated then redis.call('HSET', key.active_prompts(suite), args.name, args.version) end
redis.call('HSET', key.journal(args.run), args.call, cjson.encode(answer))
return reply(answer)
