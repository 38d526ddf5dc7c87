--include tail ledger steps wakeups children webhooks board
-- Appends what the engine decided after folding up to `seq`, and acts on it.
-- It is refused if anyone has decided, cancelled or reopened since. Steps' own events may have come in
-- between: none of them can make a decision wrong, and a busy run would otherwise never get one through.
-- args: run, seq, stamp, count, wake_at?, waits_for? (if it is suspended), used (in all, so far),
--       drafts: [{kind, payload, and what its kind needs below}].
-- Replies with the events after `seq` and {accepted, now, head}, or: unknown, newer, held, rolled_back.
local run = args.run
if not field(run, 'seq') then return reply('unknown') end
if is_newer(run) then return reply('newer') end
if is_held_by_older(run) then return reply('held') end
if not log_reaches(run, args.seq, args.stamp) then return reply('rolled_back') end

local function append(draft)
  if draft.kind == 'step.settled' then
    if redis.call('EXISTS', step_key(run, draft.step)) == 1 then
      settle(run, draft.step, draft.payload, REPAIR_MS, draft.status)
      -- A run that is stopping wakes none of its own steps, but what it held may be free for others.
      if field(run, 'stopping') then wake_waiters(field(run, 'parent')) else wake_waiters(run) end
    end
    return
  end
  local seq = emit(run, draft.kind, draft.payload)
  index_draft(run, seq, draft)
  book(run, 'committed', draft.charges or {}, 1)
  if draft.kind == 'step.scheduled' then
    redis.call('HSET', step_key(run, draft.step), 'message', draft.message, 'queue', draft.queue,
      'generation', draft.generation, 'scheduled_seq', seq, 'scheduled_stamp', stamp)
    redis.call('SADD', key.queues, draft.queue)
    enqueue(run, draft.step)
  elseif draft.kind == 'run.stopping' then
    redis.call('HSET', key.run(run), 'stopping', 1)
    mark_due(run, seq, REPAIR_MS)
  elseif draft.kind == 'run.ended' then
    redis.call('HSET', key.run(run), 'status', draft.status, 'ended', now)
    if not field(run, 'parent') then tally(run, 'runs', 1, draft.status) end
    queue_webhook(run, draft.status, draft.reason)
    if field(run, 'parent') then
      return_to_parent(run, draft.status, args.used)
    else
      redis.call('ZADD', key.ended, now, run)
    end
  end
end

local accepted = tonumber(field(run, 'decided')) <= args.seq
if accepted then
  if #args.drafts > 0 then
    store_blobs(run)
    for _, draft in ipairs(args.drafts) do append(draft) end
    redis.call('HSET', key.run(run), 'decided', field(run, 'seq'))
  end
  if tonumber(field(run, 'marked')) <= args.seq or field(run, 'ended') then
    redis.call('ZREM', key.due, run)
  end
  set_suspended(run, args.waits_for)
  if args.wake_at then redis.call('ZADD', key.due, 'LT', args.wake_at, run) end
end
return reply({accepted = accepted, now = now, head = tonumber(field(run, 'seq'))}, tail(run, args.seq, args.count))
