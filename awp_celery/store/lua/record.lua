--include ledger steps
-- Journals a value, with the event that tells of it and the files it refers to. The first record wins.
-- args: run, step, token, call, payload, kind?, event?.  Replies: recorded (with the record that stands), refused.
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end

local standing = redis.call('HGET', key.journal(run), args.call)
if standing then return reply('recorded', {payload_text(run, standing)}) end
store_blobs(run)
redis.call('HSET', key.journal(run), args.call, args.payload)
redis.call('HDEL', key.journal(run), args.call .. '?')
redis.call('HDEL', step_key(run, step), 'losses')
if args.kind then emit(run, args.kind, args.event) end
return reply('recorded')
