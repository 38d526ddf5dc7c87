--include tail ledger steps breakers
-- args: run, step, token, payload, status, verdict?, seq?, stamp?.  Replies: settled, refused.
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
store_blobs(args.run)
judge_attempt(args.run, args.step, args.verdict)
settle(args.run, args.step, args.payload, REPAIR_MS, args.status)
wake_waiters(args.run)
return reply('settled', short_tail(args.run))
