--include tallies
-- Replies with the histograms' bounds, and the counters as field and value in turn.
return reply(BOUNDS_MS, redis.call('HGETALL', key.tallies))
