--include tail ledger steps
-- Takes the lease of a queued step. Claiming again with the same token gives the same answer.
-- args: run, step, token, worker, seq?, stamp?.  Replies with the step's counters, or: taken, newer.
local run, step = args.run, args.step
if is_newer(run) then return reply('newer') end
local row = redis.call('HMGET', step_key(run, step), 'state', 'token', 'queue', 'published',
  'generation', 'failures', 'losses', 'worked_ms', 'scheduled_seq', 'scheduled_stamp', 'sends', 'message', 'worker')

if row[2] ~= args.token then
  if row[1] ~= 'queued' or field(run, 'stopping') or is_held_by_older(run) then return reply('taken') end
  -- Once a cap is spent, only the steps that have begun go on. A loop's last step, the curator, costs nothing.
  local spent = not row[13] and spent_cap(run)
  if spent and role_of(run, step) ~= 'curate' then
    settle(run, step, {step = step, status = 'skipped', reason = 'budget_exhausted', message = spent, blocks = true},
      0, 'skipped')
    return reply('taken')
  end
  if not take_tenant_slot(run, step) then return reply('taken') end
  leave_window(member(run, step))
  redis.call('HSET', step_key(run, step), 'state', 'running', 'token', args.token, 'worker', args.worker,
    'format', FORMAT)
  redis.call('HSET', key.run(run), 'status', 'running')
  -- A step sent more than once may be claimed by an old message, which says nothing of how far the queue is.
  -- Nor does a manager's turn, which is usually taken with no message.
  if row[11] == '1' and not string.find(row[12], '"role":"manager"', 1, true) then
    note_claimed(run, row[3], tonumber(row[4]))
  end
  local seq = emit(run, 'step.started', {step = step, worker = args.worker})
  if field(run, 'suspended') then mark_due(run, seq, 0) end  -- its clock runs again
end
redis.call('ZADD', key.due, now + LEASE_MS, member(run, step))
return reply({
  generation = tonumber(row[5]),
  failures = tonumber(row[6] or 0),
  last_try = tonumber(row[7] or 0) >= LOSS_LIMIT - 1,
  worked_ms = tonumber(row[8] or 0),
  scheduled_seq = tonumber(row[9]),
  scheduled_stamp = row[10],
  recorded_calls = list_length(run, calls_list(step, row[5])),
  upgraded = field(run, 'upgraded') ~= false,
}, short_tail(run))
