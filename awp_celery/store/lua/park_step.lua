--include ledger steps breakers
-- Gives up the lease until a timer. A retry begins a new generation, so its calls are made afresh.
-- args: run, step, token, kind (step.waiting or step.retrying), payload, delay_ms, worked_ms, verdict?.
-- Replies: parked, refused.
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end
store_blobs(run)
park(run, step, args.delay_ms, args.worked_ms)
if args.kind == 'step.retrying' then
  judge_attempt(run, step, args.verdict)
  stop_children(run, step)
  redis.call('HINCRBY', step_key(run, step), 'generation', 1)
  redis.call('HINCRBY', step_key(run, step), 'failures', 1)
  redis.call('HDEL', step_key(run, step), 'losses')
end
emit(run, args.kind, args.payload)
wake_waiters(run)
return reply('parked')
