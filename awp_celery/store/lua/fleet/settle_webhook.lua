-- Records how a try went, unless a later one has begun. With no `again_ms`, the notice is done with.
-- args: id, attempt, state, again_ms?.  Replies: settled, stale.
local stored = redis.call('HGET', key.webhooks, args.id)
local notice = stored and cjson.decode(stored)
if not notice or notice.attempt ~= args.attempt then return reply('stale') end
if args.again_ms then
  redis.call('ZADD', key.webhooks_due, now + args.again_ms, args.id)
else
  redis.call('HDEL', key.webhooks, args.id)
  redis.call('ZREM', key.webhooks_due, args.id)
end
if field(notice.run, 'webhook_id') == args.id then
  redis.call('HSET', key.run(notice.run), 'webhook_state', args.state)
end
return reply('settled')
