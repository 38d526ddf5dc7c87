--include ledger steps limiters
-- Records a call's reply and commits its cost, together. The first record of a call wins.
-- args: run, step, token, call, hold, payload, details (for the event),
--       spent? (empty releases the reservation; absent charges all of it), pace?: {limiter, pause_ms?}.
-- Replies: recorded, refused.
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end
store_blobs(run)
if redis.call('HSETNX', key.journal(run), args.call, args.payload) == 1 and args.pace then
  local name, pause_ms = args.pace.limiter, tonumber(args.pace.pause_ms)
  if pause_ms then slow_down(name, pause_ms, args.details.ms) else speed_up(name, args.details.ms) end
end
redis.call('HDEL', step_key(run, step), 'losses')
close_call(run, step, args.hold, args.spent, args.details)
wake_waiters(run)
serve_lines()
return reply('recorded')
