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

-- Queues the notice that a step has begun to wait for the wakeup `name`, if its tree has a webhook for waits.
local function queue_wait_webhook(run, step, seq, reason, name, tool)
  local root = run_field(run, 'root')
  local url = run_field(root, 'wait_webhook')
  if not url then return end
  local id = 'msg_' .. redis.sha1hex(entry_of(run, step) .. '|' .. seq .. '|' .. stamp)
  local wait = {step = step, kind = reason, signal = string.match(name, ':(.*)'), tool = tool}
  local notice = {id = id, url = url, run = root, workflow = run_field(root, 'workflow'), wait = wait,
    began_ms = now, attempt = 0}
  redis.call('HSET', key.webhooks, id, cjson.encode(notice))
  redis.call('ZADD', key.wait_webhooks_due, now, id)
end
