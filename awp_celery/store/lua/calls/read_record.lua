--include journal
-- args: run, call.  Replies: recorded (with the record), absent.
local record = read_record(args.run, args.call)
if record then return reply('recorded', {record}) end
return reply('absent')
