--include ledger steps
-- From here on no step of the run or its descendants is claimed and no call admitted.
-- The next advance of each settles its steps.
-- args: run, payload.  Replies: stopping (with the open runs, children first), ended, unknown, newer.
local run = args.run
if not field(run, 'seq') then return reply('unknown') end
if is_newer(run) then return reply('newer') end
if field(run, 'ended') then return reply('ended') end
return reply('stopping', stop_tree(run, args.payload, {}))
