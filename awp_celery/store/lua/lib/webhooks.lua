-- Queues the notice of a run's end, in the script that ends it. `request` differs for each opening of a run.
local function queue_webhook(run, status, reason)
  local url = field(run, 'webhook')
  if not url then return end
  local id = 'msg_' .. redis.sha1hex(run .. '|' .. field(run, 'request'))
  redis.call('HSET', key.webhooks, id, cjson.encode({
    id = id, url = url, run = run, workflow = field(run, 'workflow'), status = status, reason = reason,
    ended_ms = now, attempt = 0}))
  redis.call('ZADD', key.webhooks_due, now, id)
  redis.call('HSET', key.run(run), 'webhook_id', id, 'webhook_state', 'Not delivered yet.')
end
