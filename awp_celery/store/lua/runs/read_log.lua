--include tail
-- args: run, seq and stamp of the last event the caller has, count.
-- Replies with the events after it and {now, head}, or: unknown, newer, rolled_back.
local run = args.run
local head = field(run, 'seq')
if not head then return reply('unknown') end
if is_newer(run) then return reply('newer') end
if not log_reaches(run, args.seq, args.stamp) then return reply('rolled_back') end
return reply({now = now, head = tonumber(head)}, tail(run, args.seq, args.count))
