--include ledger steps
-- Records a call's reply and commits its cost, together. The first record of a call wins.
-- args: run, step, token, call, hold, payload, details (for the event),
--       spent? (empty releases the reservation; absent charges all of it).
-- Replies: recorded, refused.
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end
store_blobs(run)
redis.call('HSETNX', key.journal(run), args.call, args.payload)
redis.call('HDEL', step_key(run, step), 'losses')
close_call(run, step, args.hold, args.spent, args.details)
wake_waiters(run)
return reply('recorded')
