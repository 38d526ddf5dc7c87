--include tail ledger steps wakeups children webhooks board
-- Appends what the engine decided after folding up to `seq`, and acts on it.
-- It is refused if anyone has decided, cancelled or reopened since. Steps' own events may have come in
-- between: none of them can make a decision wrong, and a busy run would otherwise never get one through.
--
-- Arguments: run, and
--   seq, stamp   the last event that the engine has folded
--   count        the most events to reply with
--   drafts       the events to append: see `store.drafts.ScriptDraft`
--   has_more?    set if the engine has further drafts, which keeps the run due
--   wake_at?     when the run must be looked at again, even if nothing happens
--   waits_for?   what the run waits for, if it is suspended
--   used?        for a child run: all that it has used so far
-- Replies:
--   {accepted, now, head}   `head` is the number of the log's last event; the entries are what `tail` gives
--   unknown       there is no such run
--   newer         a later release has written to the run
--   held          an older worker is running a step above the run
--   rolled_back   the log no longer holds the event at `seq`
local run = args.run
if not run_field(run, 'seq') then return reply('unknown') end
if is_newer(run) then return reply('newer') end
if is_held_by_older(run) then return reply('held') end
if not log_reaches(run, args.seq, args.stamp) then return reply('rolled_back') end

local function schedule_step(draft, seq)
  redis.call('HSET', step_key(run, draft.step), 'message', draft.message, 'role', draft.role, 'queue', draft.queue,
    'generation', draft.generation, 'scheduled_seq', seq, 'scheduled_stamp', stamp)
  redis.call('SADD', key.queues, draft.queue)
  send_or_hold(entry_of(run, draft.step))
end

local has_settled = false

-- Settles a step for the engine, unless it has settled by itself in the meantime.
local function settle_open_step(draft)
  if redis.call('EXISTS', step_key(run, draft.step)) == 0 then return end
  settle(run, draft.step, draft.payload, REPAIR_MS, draft.status)
  has_settled = true
end

-- Offers the budget that the settled steps held to those that wait for it.
local function wake_after_settling()
  if run_field(run, 'stopping') then
    -- A run that is stopping wakes none of its own steps, but what it held may be free for others.
    wake_waiters(run_field(run, 'parent'))
  else
    wake_waiters(run)
  end
end

local function end_run(draft)
  redis.call('HSET', key.run(run), 'status', draft.status, 'ended', now)
  if not run_field(run, 'parent') then tally(run, 'runs', 1, draft.status) end
  queue_webhook(run, draft.status, draft.reason)
  if run_field(run, 'parent') then
    return_to_parent(run, draft.status, args.used)
  else
    redis.call('ZADD', key.ended, now, run)
  end
end

local function append(draft)
  if draft.kind == 'step.settled' then return settle_open_step(draft) end
  local seq = emit(run, draft.kind, draft.payload)
  index_draft(run, seq, draft)
  book(run, 'committed', draft.charges or {}, 1)
  if draft.kind == 'step.scheduled' then
    schedule_step(draft, seq)
  elseif draft.kind == 'run.stopping' then
    redis.call('HSET', key.run(run), 'stopping', 1)
    mark_due(run, seq, REPAIR_MS)
  elseif draft.kind == 'run.ended' then
    end_run(draft)
  end
end

local accepted = tonumber(run_field(run, 'decided')) <= args.seq
if accepted then
  -- A run has to end before it can be deleted.
  if run_field(run, 'stopping') then go_on_if_full() end
  if #args.drafts > 0 then
    store_blobs(run)
    for _, draft in ipairs(args.drafts) do append(draft) end
    if has_settled then wake_after_settling() end
    redis.call('HSET', key.run(run), 'decided', run_field(run, 'seq'))
  end
  local has_seen_all = tonumber(run_field(run, 'marked')) <= args.seq
  if args.has_more then
    -- Each batch puts the reaper off, so that it steps in only if the caller has died.
    redis.call('HSET', key.run(run), 'marked', run_field(run, 'seq'))
    redis.call('ZADD', key.due, now + REPAIR_MS, run)
  elseif has_seen_all or run_field(run, 'ended') then
    redis.call('ZREM', key.due, run)
  end
  set_suspended(run, args.waits_for)
  if args.wake_at then redis.call('ZADD', key.due, 'LT', args.wake_at, run) end
end
local head = tonumber(run_field(run, 'seq'))
return reply({accepted = accepted, now = now, head = head}, tail(run, args.seq, args.count))
