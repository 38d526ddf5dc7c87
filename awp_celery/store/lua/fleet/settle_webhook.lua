-- Records how a try to deliver a notice went, unless a later try has begun.
--
-- Arguments:
--   id, attempt   the notice, and the number of this try
--   state         how its delivery stands, in words
--   again_ms?     how soon to try again; without it, the notice is done with
-- Replies:
--   settled
--   stale   a later try has begun, or the notice is gone
local stored = redis.call('HGET', key.webhooks, args.id)
local notice = stored and cjson.decode(stored)
if not notice or notice.attempt ~= args.attempt then return reply('stale') end
local due = notice.wait and key.wait_webhooks_due or key.webhooks_due
if args.again_ms then
  redis.call('ZADD', due, now + args.again_ms, args.id)
else
  redis.call('HDEL', key.webhooks, args.id)
  redis.call('ZREM', due, args.id)
end
local is_latest_notice = run_field(notice.run, 'webhook_id') == args.id
if is_latest_notice then redis.call('HSET', key.run(notice.run), 'webhook_state', args.state) end
return reply('settled')
