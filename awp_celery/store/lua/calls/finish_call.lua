--include ledger steps limiters outages
-- Records how a model call ended and commits its cost, together. The first record of a call wins.
--
-- Arguments: run, step, token, call, and
--   hold      the id of its reservation
--   payload   its record
--   details   for the model.called event
--   spent?    what it cost; empty releases the reservation, and absent charges all of it
--   health?   what `store.throttles.Health` holds
--   sample?   the kind of request, if its prompt was measured
-- Replies:
--   recorded   for an error with `health`, the one entry is the verdict on it: {outage, at}
--   watched    the same, and somebody watches the run's live text
--   refused    the token does not hold the lease
local run, step, health = args.run, args.step, args.health
if not holds_lease(run, step, args.token) then return reply('refused') end
store_blobs(run)

local hold = find_hold(run, args.hold)
local verdict_id = args.call .. '|verdict'
local spent = args.spent
local is_first_record = write_record(run, step, args.call, args.payload)
if is_first_record and health then
  local sent_at = hold and hold.at or now
  if is_free_blip(run, health, sent_at) then spent = {} end
  local is_outage = note_health(run, health, sent_at)
  if not is_outage or health.renews_patience then
    redis.call('HDEL', step_key(run, step), 'delayed:' .. health.limiter)
  end
  if args.details.error then write_record(run, step, verdict_id, cjson.encode({outage = is_outage, at = now})) end
  for _, account in ipairs(health.stops) do
    local journal, name = account_stop(run, account)
    redis.call('HSETNX', journal, name, health.stop_message)
  end
end
if args.sample then
  local sample = cjson.encode({sample_run = run, sample_call = args.call})
  redis.call('HSET', key.journal(run_field(run, 'root')), 'sample|' .. args.sample, sample)
end
note_progress(run, step)
close_call(run, step, args.hold, spent, args.details)
wake_waiters(run)
serve_lines()

local verdict = args.details.error and read_record(run, verdict_id)
local is_watched = redis.call('EXISTS', key.watch(run_field(run, 'root'))) == 1
return reply(is_watched and 'watched' or 'recorded', {verdict or nil})
