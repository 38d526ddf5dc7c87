-- The step machine. Needs `ledger`. `journal`, `tallies`, `permits`, `window`, `tenants` and `lifelines` come with it.
--
-- From when it is scheduled until it settles, a step has a hash and an entry in the due index. Whichever process or
-- task message is lost, that entry comes due, and the reaper (`sweep_due`) takes the step further.
--
--   State     The step                                    Its entry is due when
--   queued    has a task message out                      it is time to see whether that was lost
--   running   is leased to a worker, which has its token  the lease ends
--   waiting   has no task message out, and no worker      its timer fires, or it is time to look again
--
--   From      To        By                         When
--   (none)    queued    append_decision            the engine schedules it
--   queued    running   claim_step                 a worker takes its task message
--   queued    waiting   claim_step                 its tenant runs as many steps as it may
--   queued    queued    sweep_due, resend_steps    its task message was lost
--   queued    (gone)    claim_step                 a cap was spent before it began, so it is skipped
--   running   running   renew_leases               its worker's heartbeat comes
--   running   waiting   park_step                  it sets a timer, or will be tried again
--                       await_wakeup               it sleeps on a signal, a timer, a message or a child run
--                       admit_step, begin_tool     a limiter has no room
--                       begin_call                 it lacks budget, room under a limiter, or a provider
--                       spawn_child                it lacks budget or a slot for the child
--                       take_place                 its worker has no place for a last try
--   running   queued    park_step                  it is parked with no delay
--                       sweep_due, abandon_step    its lease is lost
--   running   (gone)    settle_step                it has an outcome
--                       sweep_due, abandon_step    its lease is lost LOSS_LIMIT times in a row, so it fails
--   waiting   queued    sweep_due                  its entry is due
--                       any script                 that frees or delivers what it waits for
--   any       (gone)    append_decision            the engine settles it, as when the run is stopping
--
-- A move to `queued` goes through `enqueue`. If the run tree's window is full, that leaves the step `waiting` in
-- the backlog instead: see `window`. A step that is woken replays from its journal and asks again, so it does no
-- harm to wake one too early. Every write for a running step checks its token first.
--
-- The step's hash, `step_key(run, step)`:
--
--   From when it is scheduled
--     message          its task message, as JSON
--     role             its kind, as in that message; absent if an earlier release scheduled it
--     queue            the queue that the message goes to
--     scheduled_seq    the number of the event that scheduled it
--     scheduled_stamp  the time of that event, in microseconds
--     generation       which journal it writes to; a retry that does not resume counts it up
--     state            queued, running or waiting
--   Of its task message
--     published        when it was last sent
--     sends            how often it has been sent
--     backlog          the step's member in its tree's backlog, while it is there
--   Of its lease
--     token            the lease's token, only while it is running
--     worker           the worker that claimed it last; absent until it has begun
--     format           the format of that worker's release
--     lifeline         that of the process that works under the lease: see `lifelines`
--     losses           how many leases in a row it has lost with no progress
--   Of its attempts
--     failures         how many attempts have failed
--     worked_ms        how long the attempt had worked when it was last parked
--     admitted         the generation that the throttles have let start
--     breaker          the circuit breaker that is to hear how the attempt ends, as JSON
--     hold:<id>        for each model call in flight: 1, or as JSON what the call has spent so far
--     child:<run>      1, for each of its child runs that has not ended
--     printed:<attempt>  the size of what it has printed, and with a further `:<piece>`, 1 for each piece of that
--   Of what it waits for
--     in_place         set while it waits without giving up its lease
--     sleeper          its member in `key.sleepers`, while it sleeps on a wakeup
--     asks_for         its `sleeper` when it last entered `key.waits`
--     asks_seq         the number of the event that tells of that wait
--     asks_since       when that wait began
--     asks_in_place    the call that waits for a person while the step keeps its lease
--     asks_in          the call that waits, by which a step that was woken for nothing is known to be in the same wait
--     need_tokens      the tokens that it needed when it last waited for budget
--     need_micro_usd   the micro-dollars that it needed then
--     draws_on         the run whose account it waits for, if that is not its own run
--     held_since       since when reservations of others have kept its next call waiting
--     tenant_ticket    its rank in its tenant's line, by priority and then by age
--     line             the limiter in whose line it stands
--     line_cost        how much room it needs under that limiter
--     ticket           its rank in that line
--     called           set once it has been called from that line
--     delayed:<name>   since when the provider behind this limiter has delayed it
local LOSS_LIMIT = 3

-- A field of the step's hash, or false if it is not set.
local function step_field(run, step, name)
  return redis.call('HGET', step_key(run, step), name)
end

-- The step's kind. A step that an earlier release scheduled has it only in its task message.
local function role_of(run, step)
  local role = step_field(run, step, 'role')
  if role then return role end
  return cjson.decode(step_field(run, step, 'message')).role
end

local function holds_lease(run, step, token)
  return step_field(run, step, 'token') == token
end

-- Whether the run is stopping, or is below one that is. In a large tree the stop takes a while to reach every run.
local function is_stopping(run)
  while run do
    local stopping, ended, parent = unpack(redis.call('HMGET', key.run(run), 'stopping', 'ended', 'parent'))
    -- By its end, a run has passed the stop on to all its children.
    if ended then return false end
    if stopping then return true end
    run = parent
  end
  return false
end

-- Whether the step may begin something new. In a run that is stopping, it may only record what it has done.
local function may_go_on(run, step, token)
  return holds_lease(run, step, token) and not is_stopping(run)
end

-- Notes that the step has made progress, so the leases that it lost before no longer count against it.
local function note_progress(run, step)
  redis.call('HDEL', step_key(run, step), 'losses')
end

-- Takes the step off the list of sleepers, so that a wakeup that comes too late does not cut its next wait short.
local function stop_sleeping(run, step)
  local sleeper = step_field(run, step, 'sleeper')
  if sleeper then
    redis.call('ZREM', key.sleepers(run_field(run, 'root')), sleeper)
    redis.call('ZREM', key.waits, entry_of(run, step))
    redis.call('HDEL', step_key(run, step), 'sleeper')
  end
end

-- Withdraws what the step has asked of a person while it kept its lease.
local function stop_asking_in_place(run, step)
  if redis.call('HDEL', step_key(run, step), 'asks_in_place') == 1 then stop_sleeping(run, step) end
end

-- Notes how much budget has to be free before it is worth waking the step.
local function note_need(run, step, need)
  redis.call('HSET', step_key(run, step), 'need_tokens', need.tokens or 0, 'need_micro_usd', need.micro_usd or 0)
end

-- Lists the step as waiting for budget. If the account is its own run's, it is among that run's `waiters`.
-- If its run only draws on the account, it is among that account's `drawers`.
local function await_budget(run, step, account, need)
  note_need(run, step, need)
  if account == run then
    redis.call('ZADD', key.waiters(run), now, step)
  else
    redis.call('HSET', step_key(run, step), 'draws_on', account)
    redis.call('ZADD', key.drawers(account), now, entry_of(run, step))
  end
end

local function stop_awaiting_budget(run, step)
  redis.call('ZREM', key.waiters(run), step)
  local account = step_field(run, step, 'draws_on')
  if account then
    redis.call('ZREM', key.drawers(account), entry_of(run, step))
    redis.call('HDEL', step_key(run, step), 'draws_on')
  end
end

-- Ends the step's wait, and sends it to a worker as soon as the window has room. `tenants` declares this name.
function enqueue(run, step)
  stop_sleeping(run, step)
  stop_awaiting_budget(run, step)
  send_or_hold(entry_of(run, step))
end

-- Wakes, oldest first, the steps whose calls now fit in the account. If nothing in flight holds what the oldest
-- lacks, it wakes anyway, to lower its output cap or be refused. `waiters` are entries, or the account's own steps.
local function wake_in_order(account, waiters)
  if #waiters == 0 then return end
  local tokens, tokens_reserved = own_balance(account, 'tokens')
  local micro_usd, usd_reserved = own_balance(account, 'micro_usd')
  for position, waiter in ipairs(waiters) do
    local run, step = split_entry(waiter)
    if not run then run, step = account, waiter end
    local need_tokens, need_micro_usd =
      unpack(redis.call('HMGET', step_key(run, step), 'need_tokens', 'need_micro_usd'))
    tokens = tokens - need_tokens
    micro_usd = micro_usd - need_micro_usd
    local is_short = tokens < 0 or micro_usd < 0
    local may_come_free = (tokens < 0 and tokens_reserved > 0) or (micro_usd < 0 and usd_reserved > 0)
    if is_short and (position > 1 or may_come_free) then return end
    enqueue(run, step)
  end
end

-- Wakes the steps that wait for the run's account, or for one that it draws on, since those may have more room now.
local function wake_waiters(run)
  while run do
    wake_in_order(run, redis.call('ZRANGE', key.waiters(run), 0, MOST_WOKEN - 1))
    wake_in_order(run, redis.call('ZRANGE', key.drawers(run), 0, MOST_WOKEN - 1))
    run = lender_of(run, 'tokens') or lender_of(run, 'micro_usd')
  end
end

-- Closes a model call's reservation, and logs its cost with `details`. With no `spent`, the call may have been
-- billed for all we know, and is charged everything it reserved.
local function close_call(run, step, id, spent, details)
  local hold = find_hold(run, id)
  redis.call('HDEL', step_key(run, step), 'hold:' .. id)
  if not hold then return release(run, id) end

  local is_cost_estimated = not spent or details.cost_estimated
  details.estimated = not spent or details.estimated
  details.model = hold.model
  details.step = step
  spent = spent or hold.amounts
  local tokens = spent.tokens or 0
  local micro_usd = spent.micro_usd or 0
  commit(run, id, spent)
  if hold.account then wake_tenant_waiters(tenant_of(run)) end
  close_permits(hold, id, tokens)

  local is_over = tokens > hold.amounts.tokens or micro_usd > (hold.amounts.micro_usd or math.huge)
  details.micro_usd = spent.micro_usd
  details.tokens = tokens
  details.over_reservation = is_over or nil
  emit(run, 'model.called', details)
  add_spend(run, details, hold.at or now, is_cost_estimated)
  -- A provider that reports what a failed call used has answered too.
  local is_answered = not details.error or (tokens > 0 and not details.estimated)
  local label = model_label(hold.model, is_answered)
  tally(run, 'calls', 1, label, details.error or 'ok')
  tally(run, 'tokens', tokens, label)
  tally(run, 'micro_usd', micro_usd, label)
  if details.ms then tally_time(run, 'call_ms', details.ms, label) end
end

-- How many more descendants this script may stop, over all trees.
local descendants_to_stop = 200

-- Makes the run and a batch of its open descendants stop. Gives `stopped`, with those runs added to it, children first.
-- The stop reaches any others as the steps that started them are settled: see `stop_children`.
local function stop_tree(run, payload, stopped)
  local children = redis.call('SRANDMEMBER', key.children(run), descendants_to_stop)
  descendants_to_stop = descendants_to_stop - #children
  for _, child in ipairs(children) do
    stop_tree(child, payload, stopped)
  end
  if not run_field(run, 'stopping') then
    local seq = emit(run, 'run.stopping', payload)
    redis.call('HSET', key.run(run), 'stopping', 1, 'decided', seq)
    mark_due(run, seq, 0)
  end
  stopped[#stopped + 1] = run
  return stopped
end

-- What follows `prefix` in the name of each field of the step's hash that starts with it.
local function listed_under(run, step, prefix)
  local found = {}
  for _, name in ipairs(redis.call('HKEYS', step_key(run, step))) do
    if string.sub(name, 1, #prefix) == prefix then found[#found + 1] = string.sub(name, #prefix + 1) end
  end
  return found
end

local function live_children(run, step)
  return listed_under(run, step, 'child:')
end

local function stop_children(run, step)
  for _, child in ipairs(live_children(run, step)) do
    redis.call('HDEL', step_key(run, step), 'child:' .. child)
    local ending = {status = 'cancelled', reason = 'cancelled', message = 'The step that started it has ended.'}
    stop_tree(child, ending, {})
  end
end

-- Gives back all that the lease held: its calls in flight, its place in a line, and its tenant's slot.
-- A step that `is_parked` stops by choice, so what a call has noted as spent is all that it spent.
local function end_lease(run, step, is_parked)
  for _, id in ipairs(listed_under(run, step, 'hold:')) do
    local noted = is_parked and cjson.decode(step_field(run, step, 'hold:' .. id))
    if type(noted) == 'table' then
      close_call(run, step, id, noted, {error = nil})
    else
      close_call(run, step, id, nil, {error = 'interrupted'})
    end
  end
  leave_line(entry_of(run, step))
  leave_tenant(run, step)
  stop_asking_in_place(run, step)
  drop_tie(entry_of(run, step))
  redis.call('HDEL', step_key(run, step), 'token', 'in_place')
end

-- Ends the lease. The step runs again after `delay_ms`, unless something wakes it sooner.
local function park(run, step, delay_ms, worked_ms)
  end_lease(run, step, true)
  redis.call('HSET', step_key(run, step), 'state', 'waiting', 'worked_ms', worked_ms)
  if delay_ms > 0 then
    redis.call('ZADD', key.due, now + delay_ms, entry_of(run, step))
  else
    enqueue(run, step)
  end
end

-- A step that *stays* waits in place: it keeps its lease and asks again. Its log reads as if it had been parked.
local function begin_stay(run, step, waiting_event)
  if redis.call('HSETNX', step_key(run, step), 'in_place', 1) == 1 then
    emit(run, 'step.waiting', waiting_event)
  end
end

local function end_stay(run, step)
  if redis.call('HDEL', step_key(run, step), 'in_place') == 1 then
    -- This event hides what another call of the step asks of a person, so that call has to ask anew.
    stop_asking_in_place(run, step)
    emit(run, 'step.started', {step = step, worker = step_field(run, step, 'worker')})
  end
end

-- Logs the step's outcome, and removes every other trace of the step. The reaper advances the run after
-- `advance_delay_ms`, if nobody else has.
local function settle(run, step, payload, advance_delay_ms, status)
  local state, role, scheduled_stamp =
    unpack(redis.call('HMGET', step_key(run, step), 'state', 'role', 'scheduled_stamp'))
  role = role or role_of(run, step)
  tally(run, 'steps', 1, role, status)
  tally_time(run, 'step_ms', now - scheduled_stamp / 1000, role)
  end_lease(run, step)
  stop_children(run, step)
  stop_sleeping(run, step)
  -- A step has left these lines before it is claimed.
  if state ~= 'running' then
    stop_awaiting_budget(run, step)
    leave_window(entry_of(run, step))
  end
  redis.call('DEL', step_key(run, step))
  redis.call('ZREM', key.due, entry_of(run, step))
  local seq = emit(run, 'step.settled', payload)
  mark_due(run, seq, advance_delay_ms)
end

-- Takes the lease from a worker that is gone. The step is sent again, or fails if that has happened too often.
local function lose_lease(run, step)
  local worker = step_field(run, step, 'worker')
  tally(run, 'takeovers', 1)
  local losses = redis.call('HINCRBY', step_key(run, step), 'losses', 1)
  if losses >= LOSS_LIMIT then
    local message = 'Its process died ' .. LOSS_LIMIT .. ' times in a row with no progress, last on ' .. worker ..
      '. Look in that log for what the step does to it, such as exhausting memory.'
    local outcome = {step = step, status = 'failed', reason = 'worker_lost', message = message}
    settle(run, step, outcome, 0, 'failed')
  else
    end_lease(run, step)
    emit(run, 'step.lost', {step = step, reason = 'worker_lost', message = worker .. ' stopped answering.'})
    enqueue(run, step)
  end
  wake_waiters(run)
end
