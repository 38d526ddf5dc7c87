-- Takes the notices that are due by moving them later, so that they come due again if the taker dies.
--
-- Arguments: count, hold_ms (how much later)
-- Replies: taken, with the notices as entries (see `store.webhooks.Notice`)
local taken = {}
for _, due in ipairs({key.webhooks_due, key.wait_webhooks_due}) do
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', due, '-inf', now, 'LIMIT', 0, args.count - #taken)) do
    local notice = cjson.decode(redis.call('HGET', key.webhooks, id))
    notice.attempt = notice.attempt + 1
    local text = cjson.encode(notice)
    redis.call('HSET', key.webhooks, id, text)
    redis.call('ZADD', due, now + args.hold_ms, id)
    taken[#taken + 1] = text
  end
end
return reply('taken', taken)
