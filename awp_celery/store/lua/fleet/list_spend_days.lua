--include spend
-- Lists the days that have totals of spend.
--
-- Arguments: none
-- Replies: today, with one entry for each day, oldest first. Days count from 1970.
return reply(spend_day(now), redis.call('ZRANGE', key.spend_days, 0, -1))
