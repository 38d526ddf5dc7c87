--include ledger steps
-- Gives back a call's whole reservation, and records nothing. An executor does this once its model calls turn out to be
-- reserved one by one.
--
-- Arguments: run, step, token, hold (the id of the reservation)
-- Replies:
--   released
--   refused   the token does not hold the lease
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end
local hold = find_hold(run, args.hold)
redis.call('HDEL', step_key(run, step), 'hold:' .. args.hold)
release(run, args.hold)
if hold and hold.account then wake_tenant_waiters(tenant_of(run)) end
wake_waiters(run)
return reply('released')
