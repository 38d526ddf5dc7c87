--include ledger steps limiters outages
-- Answers a model call from the journal, or reserves the most that it can cost.
-- A new call has to get past, in this order: a stopped account with the provider, its own backoff, the budgets of
-- its run and its tenant, and the limiters.
--
-- Arguments: run, step, token, call, worked_ms, limiters, the fields of `store.journal.Quote`, and
--   hold    the id for its reservation
--   terms   what `store.throttles.CallTerms` holds
-- Replies:
--   recorded                       the one entry is the call's record
--   {output_tokens, watch?}        it is reserved, and may be sent with this output cap; `watch` if it is watched
--   waiting                        the step is parked
--   staying                        the step keeps its lease, and has to ask again
--   {sample_run, sample_call}      the budget is tight: ask again, with a bound worked out from this measured call
--   {short, free, need, tenant?}   it can never fit, for lack of the resource `short`
--   {stopped}                      why the run's tree sends nothing more to one of its accounts with the provider
--   {gave_up, named_ms}            the provider is down, and the step has waited as long as it may
--   refused                        the token does not hold the lease, or the run is stopping
local FIRST_RECHECK_MS = 5000
local RECHECK_MS = 30000
-- While an account can pay for a call with this much input, it is not spent.
local ORDINARY_INPUT_TOKENS = 4000
-- Halving leaves an output cap at least this large, so that the end of a budget can still be used.
local LEAST_HALVED_TOKENS = 4096
-- Stands for the tenant's account, where a run's id stands for that run's.
local TENANT = {}

local run, step, terms = args.run, args.step, args.terms
if not may_go_on(run, step, args.token) then return reply('refused') end

local record = read_record(run, args.call)
if record then return reply('recorded', {record}) end

local hold, seen = find_hold(run, args.hold)
if hold then return reply({output_tokens = hold.output_tokens}) end
if seen then return reply('refused') end

for _, account in ipairs(terms.accounts) do
  local journal, name = account_stop(run, account)
  local why_stopped = redis.call('HGET', journal, name)
  if why_stopped then
    leave_line(entry_of(run, step))
    end_stay(run, step)
    return reply({stopped = why_stopped})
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

-- The most that the call costs with this output cap, by resource.
local function cost_with(output_tokens)
  local amounts = {tokens = args.input_tokens + output_tokens}
  if args.input_price then
    local millionths = args.input_tokens * args.input_price + output_tokens * args.output_price
    amounts.micro_usd = math.ceil(millionths / 1e6) + args.flat_micro_usd
  end
  return amounts
end

-- The output cap that `free` of a resource can pay for. It is negative if the input alone is too much.
local function room_in(resource, free, input_tokens)
  if resource == 'tokens' then return free - input_tokens end
  local millionths_left = (free - args.flat_micro_usd) * 1e6 - input_tokens * args.input_price
  if millionths_left < 0 then return -1 end
  if args.output_price == 0 then return math.huge end
  return math.floor(millionths_left / args.output_price)
end

local resources = {'tokens'}
if args.input_price then resources = {'tokens', 'micro_usd'} end
local tenant = tenant_of(run)

-- Fitting the call to each account sets these three. `output_tokens` comes down to what every account can pay for.
-- `tightest` tells of the account that lowered it most: {account, resource, free, need}. `held_account` is the first
-- account in which reservations hold some of what is missing, so that it is worth waiting for.
local output_tokens = args.output_tokens
local tightest, held_account
-- The least room that any account has once its calls in flight have ended, if they cost nothing.
local whole_room = math.huge

local function fit_to(account, resource, free, reserved)
  local room = room_in(resource, free, args.input_tokens)
  whole_room = math.min(whole_room, room_in(resource, free + reserved, args.input_tokens))
  if room < args.output_tokens and reserved > 0 and not held_account then held_account = account end
  if room < output_tokens then
    output_tokens = room
    tightest = {account = account, resource = resource, free = free, need = cost_with(args.least_output)[resource]}
  end
end

local function fit_to_tenant()
  if not tenant then return end
  for _, resource in ipairs(resources) do
    fit_to(TENANT, resource, tenant_balance(tenant, resource))
  end
end

for _, resource in ipairs(resources) do
  for _, account in ipairs(accounts_of(run, resource)) do
    fit_to(account, resource, own_balance(account, resource))
  end
end
if not held_account and output_tokens >= args.least_output then fit_to_tenant() end

if tightest and args.sample then
  local sample = redis.call('HGET', key.journal(run_field(run, 'root')), 'sample|' .. args.sample)
  if sample then return reply(cjson.decode(sample)) end
end

-- Of a very large tree only so many runs are looked at. To miss a call there only makes this one wait less.
local descendants_to_look_at = 200

-- Whether this run, or any open run below it, has a model call reserved.
local function has_calls_in_flight(account)
  if tonumber(run_field(account, 'open_calls') or 0) > 0 then return true end
  local children = redis.call('SRANDMEMBER', key.children(account), descendants_to_look_at)
  descendants_to_look_at = descendants_to_look_at - #children
  for _, child in ipairs(children) do
    if has_calls_in_flight(child) then return true end
  end
  return false
end

-- A child that holds a ceiling may be waiting itself, even for this step. So a call that can do with less goes ahead.
local held_since = step_field(run, step, 'held_since')
local has_waited = held_since and now - held_since >= FIRST_RECHECK_MS
local is_held_by_run = held_account and held_account ~= TENANT
local can_do_with_less = output_tokens >= args.least_output
if has_waited and is_held_by_run and can_do_with_less and not has_calls_in_flight(held_account) then
  held_account = nil
  fit_to_tenant()
end

if held_account and terms.budget_wait ~= 'parks' then
  if held_account == TENANT or not has_waited or has_calls_in_flight(held_account) then
    redis.call('HSETNX', step_key(run, step), 'held_since', now)
    begin_stay(run, step, {step = step, reason = 'budget', message = 'Calls in flight hold the budget it needs.'})
    return reply('staying')
  end
  if terms.budget_wait == 'never_parks' then held_account = nil end
end

if held_account then
  redis.call('HSETNX', step_key(run, step), 'held_since', now)
  local recheck_ms = has_waited and RECHECK_MS or FIRST_RECHECK_MS
  park(run, step, recheck_ms, args.worked_ms)
  local need = cost_with(args.output_tokens)
  local message
  if held_account == TENANT then
    note_need(run, step, need)
    redis.call('ZADD', key.tenant_waiters(tenant), now, entry_of(run, step))
    message = 'Calls in flight hold the budget of tenant ' .. tenant .. '.'
  else
    await_budget(run, step, held_account, need)
    message = 'Calls in flight hold the budget it needs.'
  end
  emit(run, 'step.waiting', {step = step, reason = 'budget', message = message})
  wake_waiters(run)
  return reply('waiting')
end

if output_tokens < args.least_output then
  end_stay(run, step)
  local resource = tightest.resource
  local short_tenant
  if tightest.account == TENANT then
    short_tenant = tenant
    mark_spent(run, run_field(run, 'root'), resource, 'Tenant ' .. tenant .. ' has reached its daily limit.')
  elseif room_in(resource, tightest.free, ORDINARY_INPUT_TOKENS) >= args.least_output then
    -- Other steps may go on. The runs that drew on the account still have to know that they were cut short.
    for _, account in ipairs(accounts_of(run, resource)) do
      if account == tightest.account then break end
      emit(account, 'run.starved', {message = CAP_NAMES[resource] .. ' has no room for a call', oversized = true})
    end
  else
    mark_spent(run, tightest.account, resource, CAP_NAMES[resource] .. ' reached')
  end
  return reply({short = resource, free = tightest.free, need = tightest.need, tenant = short_tenant})
end

if args.halved == 'always' or (args.halved and tightest) then
  local half = math.max(math.floor(whole_room / 2), LEAST_HALVED_TOKENS, args.least_output)
  output_tokens = math.min(output_tokens, half)
end

local amounts = cost_with(output_tokens)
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

local permits = take_permits(run, step, args.hold, args.limiters, amounts.tokens)
local day_account = nil
if tenant then day_account = tenant_account(tenant) end
reserve(run, args.hold, {amounts = amounts, model = args.model, output_tokens = output_tokens, passes = permits,
  at = now, account = day_account})
redis.call('HSET', step_key(run, step), 'hold:' .. args.hold, 1)
if held_since then redis.call('HDEL', step_key(run, step), 'held_since') end
local watch = redis.call('GET', key.watch(run_field(run, 'root')))
return reply({output_tokens = output_tokens, watch = watch or nil})
