--include ledger steps limiters
-- Answers a model call from the journal, or reserves the most it can cost.
-- args: run, step, token, call, hold, model, input_tokens (a bound), output_tokens (wanted), least_output,
--       input_price? and output_price? (micro-dollars per million tokens), flat_micro_usd, limiters, worked_ms.
-- Replies: recorded (with the record), {output_tokens} granted, waiting (the step is parked),
--          {short, free, need} when it can never fit, refused.
local run, step = args.run, args.step
local RECHECK_MS = 30000
if not holds_lease(run, step, args.token) or field(run, 'stopping') then return reply('refused') end

local record = redis.call('HGET', key.journal(run), args.call)
if record then return reply('recorded', {payload_text(run, record)}) end

local hold, seen = find_hold(run, args.hold)
if hold then return reply({output_tokens = hold.output_tokens}) end
if seen then return reply('refused') end

local function cost(output_tokens)
  local amounts = {tokens = args.input_tokens + output_tokens}
  if args.input_price then
    amounts.micro_usd = math.ceil((args.input_tokens * args.input_price + output_tokens * args.output_price) / 1e6)
      + args.flat_micro_usd
  end
  return amounts
end

local free, in_flight, output_tokens, short = {}, 0, args.output_tokens, nil
for _, resource in ipairs({'tokens', args.input_price and 'micro_usd'}) do
  local reserved, room
  free[resource], reserved = balance(run, resource)
  if resource == 'tokens' then
    room = free.tokens - args.input_tokens
  else
    local left = (free.micro_usd - args.flat_micro_usd) * 1e6 - args.input_tokens * args.input_price
    room = left < 0 and -1 or (args.output_price == 0 and math.huge or math.floor(left / args.output_price))
  end
  if room < args.output_tokens then in_flight = in_flight + reserved end
  if room < output_tokens then output_tokens, short = room, resource end
end

if in_flight > 0 then
  local need = cost(args.output_tokens)
  park(run, step, RECHECK_MS, args.worked_ms)
  redis.call('HSET', step_key(run, step), 'need_tokens', need.tokens, 'need_micro_usd', need.micro_usd or 0)
  redis.call('ZADD', key.waiters(run), now, step)
  emit(run, 'step.waiting', {step = step, reason = 'budget', message = 'Calls in flight hold the budget it needs.'})
  wake_waiters(run)
  return reply('waiting')
end
if output_tokens < args.least_output then
  return reply({short = short, free = free[short], need = cost(args.least_output)[short]})
end
local amounts = cost(output_tokens)
local passes = pass_limiters(run, step, args.hold, args.limiters, amounts.tokens, args.worked_ms)
if not passes then
  wake_waiters(run)
  return reply('waiting')
end
reserve(run, args.hold, {amounts = amounts, model = args.model, output_tokens = output_tokens, passes = passes})
redis.call('HSET', step_key(run, step), 'hold:' .. args.hold, 1)
return reply({output_tokens = output_tokens})
