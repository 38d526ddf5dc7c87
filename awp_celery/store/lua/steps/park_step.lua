--include ledger steps breakers
-- Gives up the lease until a timer.
-- args: run, step, token, kind (step.waiting or step.retrying), payload, delay_ms, worked_ms, and for a retry:
--       verdict?, resumes (it goes on from its journal, not in a new generation), counts (as a failed attempt).
-- Replies: parked, refused.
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
    if not args.counts then redis.call('HSET', step_key(run, step), 'admitted', generation) end
  end
  redis.call('HDEL', step_key(run, step), 'losses')
end
emit(run, args.kind, args.payload)
wake_waiters(run)
return reply('parked')
