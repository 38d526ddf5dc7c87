--include tallies
-- Reads the fleet's counters.
--
-- Arguments: none
-- Replies with the bounds of the histograms' buckets. Each counter has two entries: its field and its value.
return reply(BOUNDS_MS, redis.call('HGETALL', key.tallies))
