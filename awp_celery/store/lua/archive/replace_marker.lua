--include retention archive
-- Gives the fleet a new marker, which the caller then writes to its archive. That makes it the fleet's archive.
--
-- Arguments: old? (the marker that the caller's archive lacks), new
-- Replies:
--   replaced
--   stale    the marker is no longer `old`
--   in_use   the archive that has the old marker holds objects of this fleet
local marker = redis.call('HGET', key.archive, 'marker')
if marker == args.new then return reply('replaced') end
if marker ~= (args.old or false) then return reply('stale') end
if marker and has_objects() then return reply('in_use') end
go_on_if_full()
redis.call('HSET', key.archive, 'marker', args.new)
return reply('replaced')
