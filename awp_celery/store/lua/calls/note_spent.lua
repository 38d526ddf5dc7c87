--include ledger steps
-- Notes what an open call has spent so far. If the step is then parked, that is charged, not the reservation.
--
-- Arguments: run, step, token, hold (the id of the call's reservation), spent
-- Replies:
--   noted
--   refused   the token does not hold the lease
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end
if find_hold(run, args.hold) then
  redis.call('HSET', step_key(run, step), 'hold:' .. args.hold, cjson.encode(args.spent))
end
return reply('noted')
