--include spend retention
-- Removes what has expired, for a worker that waits because Redis is full. Its reaper may be waiting too.
--
-- Arguments: none
-- Replies: done
go_on_if_full()
remove_expired()
return reply('done')
