--include ledger steps
-- Notes what an open call has spent so far. If the step is then parked, that is charged, not the reservation.
-- args: run, step, token, hold, spent.  Replies: noted, refused.
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
if find_hold(args.run, args.hold) then
  redis.call('HSET', step_key(args.run, args.step), 'hold:' .. args.hold, cjson.encode(args.spent))
end
return reply('noted')
