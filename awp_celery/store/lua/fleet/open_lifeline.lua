--include lifelines
-- Notes that a process has opened its lifeline.
--
-- What has closed one lifeline of a living process has likely closed others, and a busy process is slow to open its
-- own again. So after a reset, a restart or a failover, every lease is untied until its next renewal.
--
-- Arguments: lifeline, was_reset
-- Replies:
--   seen
--   unseen   scripts cannot tell that it is open, so the process's leases always last their full time
go_on_if_full()
local info = redis.pcall('INFO', 'server')
local server = type(info) == 'string' and string.match(info, 'run_id:(%x+)') or ''
if args.was_reset or server ~= redis.call('HGET', key.reaper, 'server') then
  redis.call('UNLINK', key.tied)
  redis.call('HDEL', key.reaper, 'closed')
  redis.call('HSET', key.reaper, 'server', server)
end
return reply(is_lifeline_open(args.lifeline) and 'seen' or 'unseen')
