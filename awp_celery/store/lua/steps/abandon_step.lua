--include ledger steps
-- Counts a lease as lost now, without waiting for it to end, because its process is known to be dead.
--
-- Arguments: run, step, token
-- Replies:
--   lost      the step is sent again, or has failed
--   refused   the token does not hold the lease
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
lose_lease(args.run, args.step)
return reply('lost')
