--include ledger steps last_tries
-- Gives back the place of a last try whose subprocess has ended, and wakes the step that is next in line.
--
-- Arguments: token
-- Replies: left
local place = redis.call('HGET', key.last_tries, args.token)
if place then
  redis.call('HDEL', key.last_tries, args.token)
  wake_next_last_try(cjson.decode(place).queue)
end
return reply('left')
