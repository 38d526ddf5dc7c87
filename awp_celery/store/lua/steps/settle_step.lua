--include tail ledger steps breakers
-- Writes a step's final outcome.
--
-- Arguments: run, step, token, and
--   payload, status   the step.settled event, and the status in it
--   verdict?          what the step's breaker is told
--   seq?, stamp?      the last event that the worker has, if it wants those after it
-- Replies:
--   settled   the entries are what `short_tail` gives
--   refused   the token does not hold the lease
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end
store_blobs(run)
judge_attempt(run, step, args.verdict)
settle(run, step, args.payload, REPAIR_MS, args.status)
wake_waiters(run)
return reply('settled', short_tail(run))
