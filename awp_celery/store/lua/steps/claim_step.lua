--include tail ledger steps
-- Takes the lease of a queued step. Claiming again with the same token gives the same answer.
--
-- Arguments: run, step, token, worker, and
--   handed_on?     set if the task message has not been through the broker
--   seq?, stamp?   the last event that the worker has, if it wants those after it
-- Replies:
--   {...}   the counters of `store.leases.Lease`; the entries, if any, are what `short_tail` gives
--   taken   the step is not there for the taking, has been skipped, or has to wait for its tenant
--   newer   a later release has written to the run
local run, step = args.run, args.step
if is_newer(run) then return reply('newer') end
local state, token, queue, published, sends, role, last_worker,
  generation, failures, losses, worked_ms, scheduled_seq, scheduled_stamp =
  unpack(redis.call('HMGET', step_key(run, step),
    'state', 'token', 'queue', 'published', 'sends', 'role', 'worker',
    'generation', 'failures', 'losses', 'worked_ms', 'scheduled_seq', 'scheduled_stamp'))

local is_repeat = token == args.token
if not is_repeat then
  if state ~= 'queued' or is_stopping(run) or is_held_by_older(run) then return reply('taken') end
  role = role or role_of(run, step)

  -- Once a cap is spent, only the steps that have begun go on. A loop's last step, the curator, costs nothing.
  local why_spent = not last_worker and spent_cap(run)
  if why_spent and role ~= 'curate' then
    local outcome = {step = step, status = 'skipped', reason = 'budget_exhausted', message = why_spent, blocks = true}
    settle(run, step, outcome, 0, 'skipped')
    return reply('taken')
  end
  if not take_tenant_slot(run, step) then return reply('taken') end

  leave_window(entry_of(run, step))
  redis.call('HSET', step_key(run, step), 'state', 'running', 'token', args.token, 'worker', args.worker,
    'format', FORMAT)
  tie_lease(entry_of(run, step), args.token)
  redis.call('HSET', key.run(run), 'status', 'running')
  -- A step sent more than once may be claimed by an old task message, which says nothing of how far the queue is.
  -- Nor does one that was handed on, or a manager's turn, which is usually taken with no task message.
  if sends == '1' and role ~= 'manager' and not args.handed_on then note_claimed(run, queue, tonumber(published)) end
  local seq = emit(run, 'step.started', {step = step, worker = args.worker})
  -- The engine has to learn that the run's clock runs again.
  if run_field(run, 'suspended') then mark_due(run, seq, 0) end
end

redis.call('ZADD', key.due, now + LEASE_MS, entry_of(run, step))
local counters = {
  generation = tonumber(generation),
  failures = tonumber(failures or 0),
  last_try = tonumber(losses or 0) >= LOSS_LIMIT - 1,
  worked_ms = tonumber(worked_ms or 0),
  scheduled_seq = tonumber(scheduled_seq),
  scheduled_stamp = scheduled_stamp,
  recorded_calls = list_length(run, calls_list(step, generation)),
  upgraded = run_field(run, 'upgraded') ~= false,
}
-- At its first claim, a step needs no event after the one that scheduled it.
local has_all_it_needs = not last_worker and (args.seq or 0) >= counters.scheduled_seq
if has_all_it_needs then return reply(counters) end
return reply(counters, short_tail(run))
