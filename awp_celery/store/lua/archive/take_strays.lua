--include retention archive
-- Takes objects that are to be deleted by moving them later, so that they come due again if the taker dies.
-- An object whose writer has not been heard of for a lease's time becomes one of them, and can no longer be committed.
--
-- Arguments: count, deleted (the names that the caller has deleted since it last asked)
-- Replies: taken, with the names as entries
go_on_if_full()
for _, name in ipairs(args.deleted) do redis.call('ZREM', key.archive_strays, name) end
for _, name in ipairs(redis.call('ZRANGEBYSCORE', key.archive_writing, '-inf', now, 'LIMIT', 0, args.count)) do
  discard_object(name, STRAY_GRACE_MS)
end
local due = redis.call('ZRANGEBYSCORE', key.archive_strays, '-inf', now, 'LIMIT', 0, args.count)
for _, name in ipairs(due) do redis.call('ZADD', key.archive_strays, now + LEASE_MS, name) end
return reply('taken', due)
