--include ledger steps wakeups waits webhooks
-- Takes a wakeup and journals it, or parks the step until there is one. The deadline is set the first time.
--
-- Arguments: run, step, token, call, the fields of `store.wakeups.Wait`, and one of:
--   worked_ms   to keep with the step if it is parked
--   stay        never park the step; a wait for a signal is still logged and listed, one at a time
-- Replies:
--   recorded   the wait is over; the one entry is its record: {payload}, {gave_up}, {idle}, or {} at the deadline
--   waiting    the step is parked
--   not_yet    the step would have been parked, but for `stay`
--   refused    the token does not hold the lease, or the run is stopping
local run, step = args.run, args.step
if not may_go_on(run, step, args.token) then return reply('refused') end
local journal = key.journal(run)
local intent = intent_field(args.call)

local is_for_person = args.name and is_signal(args.name)
local asking_call = step_field(run, step, 'asks_in_place')

-- Lists the wait that the event `seq` tells of. One that was listed before keeps its age, and is no news.
local function ask_person(seq)
  local asks_in, since_ms = unpack(redis.call('HMGET', step_key(run, step), 'asks_in', 'asks_since'))
  if asks_in ~= args.call then
    since_ms = now
    redis.call('HSET', step_key(run, step), 'asks_in', args.call)
    queue_wait_webhook(run, step, seq, args.reason, args.name, args.tool)
  end
  index_wait(run, step, seq, since_ms)
end

local record = redis.call('HGET', journal, args.call)
if record then return reply('recorded', {record}) end

-- The intent is a pair: the deadline, and the record to write then. Only the first look sets it.
local times_out_at = math.min(args.until_ms or math.huge, now + (args.timeout_ms or FOREVER_MS))
local gives_up_at = now + (args.give_up_ms or math.huge)
local new_intent = {times_out_at, '{}'}
if gives_up_at < times_out_at then new_intent = {gives_up_at, '{"gave_up":true}'} end
redis.call('HSETNX', journal, intent, cjson.encode(new_intent))
local deadline, record_at_deadline = unpack(cjson.decode(redis.call('HGET', journal, intent)))
note_progress(run, step)

local payload
if args.first then payload = take_wakeup(run_field(run, 'root'), args.first) end
if args.name and not payload then payload = take_wakeup(run_field(run, 'root'), args.name, deadline) end
local is_idle = args.needs_children and #live_children(run, step) == 0

if payload then
  record = '{"payload":' .. payload .. '}'
elseif is_idle then
  record = '{"idle":true}'
elseif deadline <= now then
  record = record_at_deadline
end
if record then
  redis.call('HSET', journal, args.call, record)
  redis.call('HDEL', journal, intent)
  if asking_call == args.call then
    stop_asking_in_place(run, step)
    emit(run, 'step.started', {step = step, worker = step_field(run, step, 'worker')})
  end
  return reply('recorded', {record})
end

if args.stay then
  if is_for_person and not asking_call then
    sleep_on(run, step, args.name)
    redis.call('HSET', step_key(run, step), 'asks_in_place', args.call)
    local message = args.message .. ' It cannot give up its worker here, so the wait counts towards its timeout.'
    local event = {step = step, reason = args.reason, message = message, details = args.details}
    ask_person(emit(run, 'step.waiting', event))
  end
  return reply('not_yet')
end

if args.name then sleep_on(run, step, args.name) end
park(run, step, deadline - now, args.worked_ms)

-- A step that waits for a suspended child run is suspended too, and says what the child waits for.
local message, suspends = args.message, args.suspends
local child_waits_for = args.child and run_field(args.child, 'suspended')
if child_waits_for then message, suspends = child_waits_for, true end
local event = {step = step, reason = args.reason, message = message, suspends = suspends, details = args.details}
local seq = emit(run, 'step.waiting', event)
if suspends then mark_due(run, seq, 0) end

if is_for_person then ask_person(seq) end
return reply('waiting')
