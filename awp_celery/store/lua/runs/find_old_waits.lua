--include waits
-- Looks through a part of the due index for the steps that format 1 has left waiting for a signal.
--
-- Arguments: cursor, which is "0" at first
-- Replies: {cursor}, which is "0" at the end, with the `<run>|<step>` of each such step as entries
local BATCH = 500

if redis.call('HEXISTS', key.reaper, 'waits_are_whole') == 1 and not has_older_company() then
  return reply({cursor = '0'})
end
local cursor, scored = unpack(redis.call('ZSCAN', key.due, args.cursor, 'COUNT', BATCH))
local found = {}
for i = 1, #scored, 2 do
  local entry = scored[i]
  local sleeper, asks_for = unpack(redis.call('HMGET', key.step(entry), 'sleeper', 'asks_for'))
  if sleeper and is_signal(sleeper) and sleeper ~= asks_for then found[#found + 1] = entry end
end
return reply({cursor = cursor, searched = true}, found)
