--include ledger steps breakers
-- Gives up the lease until a timer fires, either to wait or to try the step again.
--
-- Arguments: run, step, token, delay_ms, worked_ms, and
--   kind, payload   the event to log, which is step.waiting or step.retrying
--   resumes?        for a retry: it goes on from its journal, not in a new generation
--   counts?         for a retry: it counts as a failed attempt
--   verdict?        for a retry that counts: what the step's breaker is told
-- Replies:
--   parked
--   refused   the token does not hold the lease
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end
store_blobs(run)
park(run, step, args.delay_ms, args.worked_ms)
if args.kind == 'step.retrying' then
  if args.counts then
    judge_attempt(run, step, args.verdict)
    redis.call('HINCRBY', step_key(run, step), 'failures', 1)
    redis.call('HDEL', step_key(run, step), 'admitted')
  end
  if not args.resumes then
    stop_children(run, step)
    local generation = redis.call('HINCRBY', step_key(run, step), 'generation', 1)
    -- The throttles have let this attempt start already.
    if not args.counts then redis.call('HSET', step_key(run, step), 'admitted', generation) end
  end
  note_progress(run, step)
end
emit(run, args.kind, args.payload)
wake_waiters(run)
return reply('parked')
