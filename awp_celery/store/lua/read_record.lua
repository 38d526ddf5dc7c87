-- args: run, call.  Replies: recorded (with the record), absent.
local record = redis.call('HGET', key.journal(args.run), args.call)
if record then return reply('recorded', {payload_text(args.run, record)}) end
return reply('absent')
