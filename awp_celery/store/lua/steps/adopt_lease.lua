--include ledger steps
-- Ties the lease of a last try to the subprocess that works under it.
--
-- Arguments: run, step, token, lifeline
-- Replies:
--   adopted
--   refused   the token does not hold the lease
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
tie_lease(entry_of(args.run, args.step), args.lifeline)
return reply('adopted')
