--include ledger steps limiters outages
-- Records how a call ended and commits its cost, together. The first record of a call wins.
-- args: run, step, token, call, hold, payload, details (for the event),
--       spent? (empty releases the reservation; absent charges all of it), health? (see `store.throttles.Health`),
--       sample? (the kind of request, if its prompt was measured).
-- Replies: recorded (for an error with `health`, with its verdict: {outage, at}), refused.
local run, step, health = args.run, args.step, args.health
if not holds_lease(run, step, args.token) then return reply('refused') end
store_blobs(run)

local hold, verdict_id, spent = find_hold(run, args.hold), args.call .. '|verdict', args.spent
if write_record(run, step, args.call, args.payload) and health then
  local sent_at = hold and hold.at or now
  if is_free_blip(run, health, sent_at) then spent = {} end
  local is_outage = note_health(run, health, sent_at)
  if not is_outage or health.renews_patience then redis.call('HDEL', step_key(run, step), 'delayed:' .. health.limiter) end
  if args.details.error then write_record(run, step, verdict_id, cjson.encode({outage = is_outage, at = now})) end
  for _, account in ipairs(health.stops) do
    local journal, name = account_stop(run, account)
    redis.call('HSETNX', journal, name, health.stop_message)
  end
end
if args.sample then
  redis.call('HSET', key.journal(field(run, 'root')), 'sample|' .. args.sample,
    cjson.encode({sample_run = run, sample_call = args.call}))
end
redis.call('HDEL', step_key(run, step), 'losses')
close_call(run, step, args.hold, spent, args.details)
wake_waiters(run)
serve_lines()
return reply('recorded', {args.details.error and read_record(run, verdict_id) or nil})
