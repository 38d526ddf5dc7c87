--include ledger steps limiters outages
-- Answers a model call from the journal, or reserves the most it can cost.
-- args: run, step, token, call, hold, model, input_tokens (a bound), output_tokens (wanted), least_output,
--       input_price? and output_price? (micro-dollars per million tokens), flat_micro_usd, limiters, worked_ms,
--       sample? (the kind of request, whose latest measured call may tighten the bound), terms (see `store.throttles.Terms`).
-- Replies: recorded (with the record), {output_tokens} granted, waiting (the step is parked), staying (ask again),
--          {sample_run, sample_call} (ask again with a tighter bound),
--          {short, free, need, tenant?} when it can never fit, {stopped}, {gave_up, named_ms}, refused.
local run, step, terms = args.run, args.step, args.terms
local FIRST_RECHECK_MS, RECHECK_MS = 5000, 30000
-- While an account can pay for a call with this much input, it is not spent.
local ORDINARY_INPUT_TOKENS = 4000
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

-- The output cap that `free` of a resource can pay for. It is negative if the input alone is too much.
local function room_in(resource, free, input_tokens)
  if resource == 'tokens' then return free - input_tokens end
  local left = (free - args.flat_micro_usd) * 1e6 - input_tokens * args.input_price
  if left < 0 then return -1 end
  return args.output_price == 0 and math.huge or math.floor(left / args.output_price)
end

-- `output_tokens` comes down to what every account can pay for. `short` tells of the tightest, and `held` is the first
-- in which calls in flight hold some of what is missing.
local output_tokens, short, held = args.output_tokens, nil, nil
local function fit(account, resource, free, reserved)
  local room = room_in(resource, free, args.input_tokens)
  if room < args.output_tokens and reserved > 0 then held = held or account end
  if room < output_tokens then
    output_tokens, short = room, {account = account, short = resource, free = free, need = cost(args.least_output)[resource]}
  end
end

local function wait(message)
  emit(run, 'step.waiting', {step = step, reason = 'budget', message = message})
  wake_waiters(run)
  return reply('waiting')
end

local TENANT, resources, tenant = {}, {'tokens', args.input_price and 'micro_usd'}, tenant_of(run)
for _, resource in ipairs(resources) do
  for _, account in ipairs(accounts_of(run, resource)) do fit(account, resource, own_balance(account, resource)) end
end
local function fit_tenant()
  if not tenant then return end
  for _, resource in ipairs(resources) do fit(TENANT, resource, tenant_balance(tenant, resource)) end
end
if not held and output_tokens >= args.least_output then fit_tenant() end

local sample = short and args.sample and redis.call('HGET', key.journal(field(run, 'root')), 'sample|' .. args.sample)
if sample then return reply(cjson.decode(sample)) end

local function has_calls_in_flight(account)
  for _, stored in ipairs(redis.call('HVALS', key.holds(account))) do
    if stored ~= 'closed' and cjson.decode(stored).model then return true end
  end
  for _, child in ipairs(redis.call('SMEMBERS', key.children(account))) do
    if has_calls_in_flight(child) then return true end
  end
  return false
end

-- A child that holds a ceiling may be waiting itself, even for this step. So a call that can do with less goes ahead.
local held_since = redis.call('HGET', step_key(run, step), 'held_since')
local has_waited = held_since and now - held_since >= FIRST_RECHECK_MS
if has_waited and held and held ~= TENANT and output_tokens >= args.least_output and not has_calls_in_flight(held) then
  held = nil
  fit_tenant()
end

if held then
  redis.call('HSETNX', step_key(run, step), 'held_since', now)
  park(run, step, has_waited and RECHECK_MS or FIRST_RECHECK_MS, args.worked_ms)
  local need = cost(args.output_tokens)
  if held ~= TENANT then
    await_budget(run, step, held, need)
    return wait('Calls in flight hold the budget it needs.')
  end
  redis.call('HSET', step_key(run, step), 'need_tokens', need.tokens, 'need_micro_usd', need.micro_usd or 0)
  redis.call('ZADD', key.tenant_waiters(tenant), now, member(run, step))
  return wait('Calls in flight hold the budget of tenant ' .. tenant .. '.')
end
if output_tokens < args.least_output then
  end_stay(run, step)
  if short.account == TENANT then
    mark_spent(run, field(run, 'root'), short.short, 'Tenant ' .. tenant .. ' has reached its daily limit.')
  elseif room_in(short.short, short.free, ORDINARY_INPUT_TOKENS) >= args.least_output then
    -- Other steps may go on. The runs that drew on the account still have to know that they were cut short.
    for _, account in ipairs(accounts_of(run, short.short)) do
      if account == short.account then break end
      emit(account, 'run.starved', {message = CAP_NAMES[short.short] .. ' has no room for a call', oversized = true})
    end
  else
    mark_spent(run, short.account, short.short, CAP_NAMES[short.short] .. ' reached')
  end
  return reply({short = short.short, free = short.free, need = short.need, tenant = short.account == TENANT and tenant or nil})
end

local amounts = cost(output_tokens)
local refusing = first_refusal(run, step, args.limiters, amounts.tokens)
if refusing then
  local answer
  if refusing.most then
    answer = wait_for_turn(run, step, refusing, amounts.tokens, args.worked_ms, terms.stays)
  else
    answer = wait_for_provider(run, step, refusing, args.model, amounts, terms, args.worked_ms)
  end
  wake_waiters(run)
  return reply(answer)
end

local passes = take_passes(run, step, args.hold, args.limiters, amounts.tokens)
reserve(run, args.hold, {amounts = amounts, model = args.model, output_tokens = output_tokens, passes = passes,
  at = now, account = tenant and tenant_account(tenant) or nil})
redis.call('HSET', step_key(run, step), 'hold:' .. args.hold, 1)
if held_since then redis.call('HDEL', step_key(run, step), 'held_since') end
return reply({output_tokens = output_tokens})
