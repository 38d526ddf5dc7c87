--include ledger steps
-- Counts a loss now, for a lease whose process is known to be dead.
-- args: run, step, token.  Replies: lost, refused.
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
lose(args.run, args.step)
return reply('lost')
