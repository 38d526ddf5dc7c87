--include ledger steps wakeups
-- Delivers a signal to a run's tree, where it is kept until a step waits for it.
-- args: run, name (of the wakeup), id, payload, event.  Replies: delivered, repeated, ended, unknown, newer.
local root = field(args.run, 'root')
if not root then return reply('unknown') end
if is_newer(root) then return reply('newer') end
-- A `retry` may have to ask again, and must be able to get the same answer.
local seen = 'seen|' .. (field(root, 'opening') or 0) .. '|' .. args.id
local earlier = redis.call('HGET', key.wakeups(root), seen)
if earlier then return reply(earlier == args.request and 'delivered' or 'repeated') end
if field(root, 'ended') then return reply('ended') end

store_blobs(root)
redis.call('HSET', key.wakeups(root), seen, args.request)
mark_due(root, emit(root, 'signal.received', args.event), 0)
redis.call('HSET', key.wakeups(root), 'at|' .. deliver(root, args.name, args.payload), now)
return reply('delivered')
