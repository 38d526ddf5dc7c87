--include ledger steps
-- Fails a step that is queued, running or waiting. A worker that has it finds its lease lost.
--
-- Arguments: run, step, payload (of the step.settled event), and
--   sent_ms   when the command was sent; a worker that hears it late must spare what a `retry` has scheduled since
--   role?     the kind that the step must have
-- Replies:
--   revoked
--   spared   the step has settled, is not the one that was meant, or is about to be cancelled with its run
--   newer    a later release has written to the run
--   held     an older worker is running a step above the run
local run, step = args.run, args.step
if is_newer(run) then return reply('newer') end
local scheduled_stamp = step_field(run, step, 'scheduled_stamp')
if not scheduled_stamp or run_field(run, 'stopping') then return reply('spared') end
if math.floor(scheduled_stamp / 1000) > args.sent_ms then return reply('spared') end
if args.role and role_of(run, step) ~= args.role then return reply('spared') end
if is_held_by_older(run) then return reply('held') end
settle(run, step, args.payload, 0, 'failed')
wake_waiters(run)
return reply('revoked')
