--include memory
-- args: owner, retention_days.
-- Replies: today, with the days that have a log as entries.
return reply(today, redis.call('ZRANGEBYSCORE', days_key, oldest_kept, '+inf'))
