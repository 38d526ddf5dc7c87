-- Keeps moves that are under way for another lease's time.
--
-- Arguments: roots, objects (the names that they are writing)
-- Replies: renewed
go_on_if_full()
for _, root in ipairs(args.roots) do redis.call('ZADD', key.archive_holds, 'XX', now + LEASE_MS, root) end
for _, name in ipairs(args.objects) do redis.call('ZADD', key.archive_writing, 'XX', now + LEASE_MS, name) end
return reply('renewed')
