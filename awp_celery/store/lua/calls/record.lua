--include ledger steps
-- Journals a value, with the event that tells of it and the files it refers to. The first record wins.
-- args: run, step, token, call, payload, kind?, event?.  Replies: recorded (with the record that stands), refused.
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end

if not write_record(run, step, args.call, args.payload) then return reply('recorded', {read_record(run, args.call)}) end
store_blobs(run)
redis.call('HDEL', key.journal(run), args.call .. '?')
redis.call('HDEL', step_key(run, step), 'losses')
if args.kind then emit(run, args.kind, args.event) end
return reply('recorded')
