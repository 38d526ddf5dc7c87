--include memory
-- Lists the days within the retention on which an owner has a log.
--
-- Arguments: owner, retention_days
-- Replies with today's number. The entries are those days.
return reply(today, redis.call('ZRANGEBYSCORE', days_key, oldest_kept, '+inf'))
