--include ledger steps limiters outages
-- Answers a model call from the journal, or reserves the most it can cost.
-- args: run, step, token, call, hold, model, input_tokens (a bound), output_tokens (wanted), least_output,
--       input_price? and output_price? (micro-dollars per million tokens), flat_micro_usd, limiters, worked_ms,
--       terms (see `store.guards.Terms`).
-- Replies: recorded (with the record), {output_tokens} granted, waiting (the step is parked), staying (ask again),
--          {short, free, need, tenant?} when it can never fit, {stopped}, {gave_up, named_ms}, refused.
local run, step, terms = args.run, args.step, args.terms
local RECHECK_MS = 30000
if not holds_lease(run, step, args.token) or field(run, 'stopping') then return reply('refused') end

local record = read_record(run, args.call)
if record then return reply('recorded', {record}) end

local hold, seen = find_hold(run, args.hold)
if hold then return reply({output_tokens = hold.output_tokens}) end
if seen then return reply('refused') end

for _, account in ipairs(terms.accounts) do
  local stopped = redis.call('HGET', account_stop(run, account))
  if stopped then
    leave_line(member(run, step))
    end_stay(run, step)
    return reply({stopped = stopped})
  end
end

local backoff = terms.backoff
if backoff and backoff.until_ms > now then
  local delay_ms = backoff.until_ms - now
  local event = {step = step, reason = backoff.reason, message = backoff.message, delay_ms = delay_ms}
  if terms.stays or delay_ms <= terms.stay_ms then
    begin_stay(run, step, event)
    return reply('staying')
  end
  park(run, step, delay_ms, args.worked_ms)
  emit(run, 'step.waiting', event)
  wake_waiters(run)
  return reply('waiting')
end

local function cost(output_tokens)
  local amounts = {tokens = args.input_tokens + output_tokens}
  if args.input_price then
    amounts.micro_usd = math.ceil((args.input_tokens * args.input_price + output_tokens * args.output_price) / 1e6)
      + args.flat_micro_usd
  end
  return amounts
end

-- Lowers `output_tokens` to what an account can pay for. True if calls in flight hold some of what is missing.
local output_tokens, short = args.output_tokens, nil
local function fit(balance_of, owner, tenant)
  local in_flight = 0
  for _, resource in ipairs({'tokens', args.input_price and 'micro_usd'}) do
    local free, reserved = balance_of(owner, resource)
    local room = free - args.input_tokens
    if resource == 'micro_usd' then
      local left = (free - args.flat_micro_usd) * 1e6 - args.input_tokens * args.input_price
      room = left < 0 and -1 or (args.output_price == 0 and math.huge or math.floor(left / args.output_price))
    end
    if room < args.output_tokens then in_flight = in_flight + reserved end
    if room < output_tokens then
      output_tokens, short = room, {short = resource, free = free, need = cost(args.least_output)[resource], tenant = tenant}
    end
  end
  return in_flight > 0
end

local function wait(waiters, name, message)
  local need = cost(args.output_tokens)
  park(run, step, RECHECK_MS, args.worked_ms)
  redis.call('HSET', step_key(run, step), 'need_tokens', need.tokens, 'need_micro_usd', need.micro_usd or 0)
  redis.call('ZADD', waiters, now, name)
  emit(run, 'step.waiting', {step = step, reason = 'budget', message = message})
  wake_waiters(run)
  return reply('waiting')
end

local tenant = tenant_of(run)
if fit(balance, run) then return wait(key.waiters(run), step, 'Calls in flight hold the budget it needs.') end
if tenant and output_tokens >= args.least_output and fit(tenant_balance, tenant, tenant) then
  return wait(key.tenant_waiters(tenant), member(run, step), 'Calls in flight hold the budget of tenant ' .. tenant .. '.')
end
if output_tokens < args.least_output then
  end_stay(run, step)
  return reply(short)
end

local amounts = cost(output_tokens)
local refusing = first_refusal(run, step, args.limiters, amounts.tokens)
if refusing then
  local answer
  if refusing.most then
    answer = wait_for_turn(run, step, refusing, amounts.tokens, args.worked_ms, terms.stays)
  else
    answer = wait_for_provider(run, step, refusing, args.model, terms, args.worked_ms)
  end
  wake_waiters(run)
  return reply(answer)
end

local passes = take_passes(run, step, args.hold, args.limiters, amounts.tokens)
reserve(run, args.hold, {amounts = amounts, model = args.model, output_tokens = output_tokens, passes = passes,
  at = now, account = tenant and tenant_account(tenant) or nil})
redis.call('HSET', step_key(run, step), 'hold:' .. args.hold, 1)
return reply({output_tokens = output_tokens})
