-- Queues the notice of a run's end, in the script that ends it, if the run has a webhook.
local function queue_webhook(run, status, reason)
  local url = run_field(run, 'webhook')
  if not url then return end
  -- `request` differs for each opening of a run, so each of its ends has an id of its own.
  local id = 'msg_' .. redis.sha1hex(run .. '|' .. run_field(run, 'request'))
  local notice = {id = id, url = url, run = run, workflow = run_field(run, 'workflow'), status = status,
    reason = reason, ended_ms = now, attempt = 0}
  redis.call('HSET', key.webhooks, id, cjson.encode(notice))
  redis.call('ZADD', key.webhooks_due, now, id)
  redis.call('HSET', key.run(run), 'webhook_id', id, 'webhook_state', 'Not delivered yet.')
end
