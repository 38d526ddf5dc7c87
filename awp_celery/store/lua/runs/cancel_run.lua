--include ledger steps
-- Makes a run and its descendants stop. From here on no call of theirs is admitted.
-- The next advance of each run settles its steps. In a very large tree, that is also what stops the rest of it.
--
-- Arguments: run, payload (of the run.stopping event)
-- Replies:
--   stopping   the entries are the runs that are still open, children first
--   partly     the same, but there may be more
--   ended      the run had ended already
--   unknown    there is no such run
--   newer      a later release has written to the run
local run = args.run
if not run_field(run, 'seq') then return reply('unknown') end
if is_newer(run) then return reply('newer') end
if run_field(run, 'ended') then return reply('ended') end
-- A run has to end before it can be deleted.
go_on_if_full()
local stopped = stop_tree(run, args.payload, {})
return reply(descendants_to_stop > 0 and 'stopping' or 'partly', stopped)
