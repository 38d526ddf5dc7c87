-- Takes the notices that are due by moving them later, so that they come due again if the taker dies.
-- args: count, hold_ms.  Replies with the notices.
local taken = {}
for _, id in ipairs(redis.call('ZRANGEBYSCORE', key.webhooks_due, '-inf', now, 'LIMIT', 0, args.count)) do
  local notice = cjson.decode(redis.call('HGET', key.webhooks, id))
  notice.attempt = notice.attempt + 1
  taken[#taken + 1] = cjson.encode(notice)
  redis.call('HSET', key.webhooks, id, taken[#taken])
  redis.call('ZADD', key.webhooks_due, now + args.hold_ms, id)
end
return reply('taken', taken)
