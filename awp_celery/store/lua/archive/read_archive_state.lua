-- Tells how the archive stands.
--
-- Replies with the fields of `store.archive.reading.State`.
local marker, after_ms, cause, remedy, problem_until =
  unpack(redis.call('HMGET', key.archive, 'marker', 'after_ms', 'cause', 'remedy', 'problem_until'))
local state = {marker = marker or nil, archived = redis.call('ZCARD', key.archived), waiting = 0}
if after_ms then state.waiting = redis.call('ZCOUNT', key.ended, '-inf', now - after_ms) end
if tonumber(problem_until or 0) > now then state.cause, state.remedy = cause, remedy end
return reply(state)
