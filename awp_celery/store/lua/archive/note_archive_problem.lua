-- Records why a worker cannot use the archive, for a minute. Without a cause, it takes that back.
--
-- Arguments: cause?, remedy?
-- Replies: noted
local SHOWN_MS = 60000
go_on_if_full()
if args.cause then
  redis.call('HSET', key.archive, 'cause', args.cause, 'remedy', args.remedy, 'problem_until', now + SHOWN_MS)
else
  redis.call('HDEL', key.archive, 'cause', 'remedy', 'problem_until')
end
return reply('noted')
