--include ledger steps
-- Stores the next version of one of a suite's artifacts, unless the same text was made from the same parent before.
--
-- Arguments: run, step, token, tenant, suite, name, text, parent, and digest (of the parent and the text)
-- Replies:
--   a number   the version
--   refused    the token does not hold the lease
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local suite = args.tenant .. '|' .. args.suite
local known_as = args.name .. '|' .. args.digest
local earlier = redis.call('HGET', key.prompt_digests(suite), known_as)
if earlier then return reply(tonumber(earlier)) end

local versions = key.prompts(suite .. '|' .. args.name)
local version = redis.call('LLEN', versions) + 1
redis.call('RPUSH', versions, cjson.encode({
  name = args.name, version = version, text = args.text, parent = args.parent, run = args.run, created_ms = now,
}))
redis.call('HSET', key.prompt_digests(suite), known_as, version)
redis.call('SADD', key.suites(args.tenant), args.suite)
return reply(version)
