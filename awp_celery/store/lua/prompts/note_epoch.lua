--include ledger steps
-- Keeps the record of one of a suite's epochs. One that is noted again keeps its place.
--
-- Arguments: run, step, token, tenant, suite, id, record, most (how many are kept; beyond that, the oldest go)
-- Replies: noted, or refused if the token does not hold the lease
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local suite = args.tenant .. '|' .. args.suite
redis.call('HSET', key.epochs(suite), args.id, args.record)
redis.call('ZADD', key.epochs_at(suite), 'NX', stamp, args.id)
redis.call('SADD', key.suites(args.tenant), args.suite)
for _, stale in ipairs(redis.call('ZRANGE', key.epochs_at(suite), 0, -args.most - 1)) do
  redis.call('HDEL', key.epochs(suite), stale)
  redis.call('ZREM', key.epochs_at(suite), stale)
end
return reply('noted')
