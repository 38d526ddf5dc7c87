--include journal
-- Reads one call's record from the journal.
--
-- Arguments: run, call
-- Replies: recorded (the one entry is the record), absent
local record = read_record(args.run, args.call)
if record then return reply('recorded', {record}) end
return reply('absent')
