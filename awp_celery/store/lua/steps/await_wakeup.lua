--include ledger steps wakeups
-- Takes a wakeup and journals it, or parks the step until there is one. The deadline is set the first time.
-- args: run, step, token, call, name?, first?, needs_children, timeout_ms?, until_ms?, give_up_ms?,
--       reason, message, suspends, details?, child?, worked_ms, stay? (never park).
-- Replies: recorded (with the record: {payload}, or {} at the deadline), waiting (the step is parked), not_yet, refused.
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) or field(run, 'stopping') then return reply('refused') end

local record = redis.call('HGET', key.journal(run), args.call)
if record then return reply('recorded', {record}) end

local wanted = math.min(args.until_ms or math.huge, now + (args.timeout_ms or FOREVER_MS))
local latest = now + (args.give_up_ms or math.huge)
redis.call('HSETNX', key.journal(run), args.call .. '?',
  cjson.encode({math.min(wanted, latest), latest < wanted and '{"gave_up":true}' or '{}'}))
local deadline, at_deadline = unpack(cjson.decode(redis.call('HGET', key.journal(run), args.call .. '?')))
redis.call('HDEL', step_key(run, step), 'losses')

local payload = (args.first and take_wakeup(field(run, 'root'), args.first))
  or (args.name and take_wakeup(field(run, 'root'), args.name, deadline))
if args.needs_children and #live_children(run, step) == 0 then deadline, at_deadline = now, '{"idle":true}' end
if payload or deadline <= now then
  record = payload and '{"payload":' .. payload .. '}' or at_deadline
  redis.call('HSET', key.journal(run), args.call, record)
  redis.call('HDEL', key.journal(run), args.call .. '?')
  return reply('recorded', {record})
end

if args.stay then return reply('not_yet') end
if args.name then sleep_on(run, step, args.name) end
park(run, step, deadline - now, args.worked_ms)
local inherited = args.child and field(args.child, 'suspended')
local seq = emit(run, 'step.waiting', {step = step, reason = args.reason, message = inherited or args.message,
  suspends = args.suspends or (inherited and true) or false, details = args.details})
if args.suspends or inherited then mark_due(run, seq, 0) end
return reply('waiting')
