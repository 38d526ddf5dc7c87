-- The moves of a step that has not settled: queued -> running -> waiting -> queued, or gone.
-- It has an entry in the due index throughout: when to look for its message, when its lease ends,
-- or when it wakes. `journal`, `tallies`, `passes`, `window` and `tenants` are included with this file.
local LOSS_LIMIT = 3

local function member(run, step)
  return run .. '|' .. step
end

local function step_key(run, step)
  return key.step(member(run, step))
end

local function role_of(run, step)
  return cjson.decode(redis.call('HGET', step_key(run, step), 'message')).role
end

local function holds_lease(run, step, token)
  return redis.call('HGET', step_key(run, step), 'token') == token
end

-- Otherwise a wakeup that comes too late would cut short the step's next wait.
local function stop_sleeping(run, step)
  local sleeper = redis.call('HGET', step_key(run, step), 'sleeper')
  if sleeper then
    redis.call('ZREM', key.sleepers(field(run, 'root')), sleeper)
    redis.call('HDEL', step_key(run, step), 'sleeper')
  end
end

-- A step that waits for its own run's budget is among that run's `waiters`. One that waits for an account that its
-- run draws on is among that account's `drawers`.
local function await_budget(run, step, account, need)
  redis.call('HSET', step_key(run, step), 'need_tokens', need.tokens or 0, 'need_micro_usd', need.micro_usd or 0)
  if account == run then return redis.call('ZADD', key.waiters(run), now, step) end
  redis.call('HSET', step_key(run, step), 'draws_on', account)
  redis.call('ZADD', key.drawers(account), now, member(run, step))
end

local function stop_awaiting_budget(run, step)
  redis.call('ZREM', key.waiters(run), step)
  local account = redis.call('HGET', step_key(run, step), 'draws_on')
  if account then
    redis.call('ZREM', key.drawers(account), member(run, step))
    redis.call('HDEL', step_key(run, step), 'draws_on')
  end
end

function enqueue(run, step)
  stop_sleeping(run, step)
  stop_awaiting_budget(run, step)
  send_or_hold(member(run, step))
end

-- Wakes, oldest first, the steps whose calls now fit in the account. If nothing in flight holds what the oldest
-- lacks, it wakes anyway, to lower its output cap or be refused. `entries` are `run|step`, or the account's own steps.
local function wake_in_order(account, entries)
  if #entries == 0 then return end
  local tokens, tokens_reserved = own_balance(account, 'tokens')
  local micro_usd, usd_reserved = own_balance(account, 'micro_usd')
  for position, entry in ipairs(entries) do
    local run, step = string.match(entry, '^([^|]*)|(.*)$')
    if not run then run, step = account, entry end
    local need = redis.call('HMGET', step_key(run, step), 'need_tokens', 'need_micro_usd')
    tokens, micro_usd = tokens - need[1], micro_usd - need[2]
    local may_come_free = (tokens < 0 and tokens_reserved > 0) or (micro_usd < 0 and usd_reserved > 0)
    if (tokens < 0 or micro_usd < 0) and (position > 1 or may_come_free) then return end
    enqueue(run, step)
  end
end

-- For a run whose accounts may have more room now.
local function wake_waiters(run)
  while run do
    wake_in_order(run, redis.call('ZRANGE', key.waiters(run), 0, 199))
    wake_in_order(run, redis.call('ZRANGE', key.drawers(run), 0, 199))
    run = lender_of(run, 'tokens') or lender_of(run, 'micro_usd')
  end
end

-- Closes a call's reservation and logs its cost. With no `spent`, the call may have been billed for all we
-- know, and is charged everything it reserved.
local function close_call(run, step, id, spent, details)
  local hold = find_hold(run, id)
  redis.call('HDEL', step_key(run, step), 'hold:' .. id)
  if not hold then return release(run, id) end
  details.step, details.model, details.estimated = step, hold.model, not spent or details.estimated
  spent = spent or hold.amounts
  commit(run, id, spent)
  if hold.account then wake_tenant_waiters(tenant_of(run)) end
  close_passes(hold, id, spent.tokens or 0)
  details.tokens, details.micro_usd = spent.tokens or 0, spent.micro_usd
  details.over_reservation = details.tokens > hold.amounts.tokens
    or (spent.micro_usd or 0) > (hold.amounts.micro_usd or math.huge) or nil
  emit(run, 'model.called', details)
  tally(run, 'calls', 1, hold.model, details.error or 'ok')
  tally(run, 'tokens', details.tokens, hold.model)
  tally(run, 'micro_usd', details.micro_usd or 0, hold.model)
  if details.ms then tally_time(run, 'call_ms', details.ms, hold.model) end
end

-- Adds the run and its open descendants to `stopped`, children first.
local function stop_tree(run, payload, stopped)
  for _, child in ipairs(redis.call('SMEMBERS', key.children(run))) do stop_tree(child, payload, stopped) end
  if not field(run, 'stopping') then
    local seq = emit(run, 'run.stopping', payload)
    redis.call('HSET', key.run(run), 'stopping', 1, 'decided', seq)
    mark_due(run, seq, 0)
  end
  stopped[#stopped + 1] = run
  return stopped
end

local function live_children(run, step)
  local children = {}
  for _, name in ipairs(redis.call('HKEYS', step_key(run, step))) do
    if string.sub(name, 1, 6) == 'child:' then children[#children + 1] = string.sub(name, 7) end
  end
  return children
end

local function stop_children(run, step)
  for _, child in ipairs(live_children(run, step)) do
    redis.call('HDEL', step_key(run, step), 'child:' .. child)
    stop_tree(child, {status = 'cancelled', reason = 'cancelled',
      message = 'The step that started it has ended.'}, {})
  end
end

-- A step that is `parked` stops by choice, so what a call has noted as spent is all that it spent.
local function end_lease(run, step, parked)
  for _, name in ipairs(redis.call('HKEYS', step_key(run, step))) do
    if string.sub(name, 1, 5) == 'hold:' then
      local noted = parked and cjson.decode(redis.call('HGET', step_key(run, step), name))
      local spent = type(noted) == 'table' and noted or nil
      close_call(run, step, string.sub(name, 6), spent, {error = not spent and 'interrupted' or nil})
    end
  end
  leave_line(member(run, step))
  leave_tenant(run, step)
  redis.call('HDEL', step_key(run, step), 'token', 'in_place')
end

local function park(run, step, delay, worked_ms)
  end_lease(run, step, true)
  redis.call('HSET', step_key(run, step), 'state', 'waiting', 'worked_ms', worked_ms)
  if delay > 0 then
    redis.call('ZADD', key.due, now + delay, member(run, step))
  else
    enqueue(run, step)
  end
end

-- A step that waits in place keeps its lease and asks again. Its log reads as if it had been parked.
local function begin_stay(run, step, waiting)
  if redis.call('HSETNX', step_key(run, step), 'in_place', 1) == 1 then emit(run, 'step.waiting', waiting) end
end

local function end_stay(run, step)
  if redis.call('HDEL', step_key(run, step), 'in_place') == 1 then
    emit(run, 'step.started', {step = step, worker = redis.call('HGET', step_key(run, step), 'worker')})
  end
end

local function settle(run, step, payload, advance_delay, status)
  local role, scheduled = role_of(run, step), redis.call('HGET', step_key(run, step), 'scheduled_stamp')
  tally(run, 'steps', 1, role, status)
  tally_time(run, 'step_ms', now - scheduled / 1000, role)
  end_lease(run, step)
  stop_children(run, step)
  stop_sleeping(run, step)
  stop_awaiting_budget(run, step)
  leave_window(member(run, step))
  redis.call('DEL', step_key(run, step))
  redis.call('ZREM', key.due, member(run, step))
  mark_due(run, emit(run, 'step.settled', payload), advance_delay)
end

local function lose(run, step)
  local worker = redis.call('HGET', step_key(run, step), 'worker')
  tally(run, 'takeovers', 1)
  if redis.call('HINCRBY', step_key(run, step), 'losses', 1) >= LOSS_LIMIT then
    settle(run, step, {step = step, status = 'failed', reason = 'worker_lost', message =
      'Its process died ' .. LOSS_LIMIT .. ' times in a row with no progress, last on ' .. worker ..
      '. Look in that log for what the step does to it, such as exhausting memory.'}, 0, 'failed')
  else
    end_lease(run, step)
    emit(run, 'step.lost', {step = step, reason = 'worker_lost', message = worker .. ' stopped answering.'})
    enqueue(run, step)
  end
  wake_waiters(run)
end
