--include ledger steps wakeups
-- Delivers a signal to a run's tree, where it is kept until a step waits for it.
--
-- Arguments: run, and
--   name, payload   the wakeup to deliver
--   id              what tells this signal from others
--   event           the payload of the signal.received event
--   request         an id by which a repeat of this request is known
-- Replies:
--   delivered   this request has delivered the signal
--   repeated    an earlier request has delivered it
--   ended       the tree has ended
--   unknown     there is no such run
--   newer       a later release has written to the run
local root = run_field(args.run, 'root')
if not root or not run_field(root, 'seq') then return reply('unknown') end
if is_newer(root) then return reply('newer') end

-- A signal is known only within one opening: a `retry` may have to ask again, and must be able to get the same answer.
local opening = run_field(root, 'opening') or 0
local receipt = 'seen|' .. opening .. '|' .. args.id
local earlier_request = redis.call('HGET', key.wakeups(root), receipt)
if earlier_request == args.request then return reply('delivered') end
if earlier_request then return reply('repeated') end
if run_field(root, 'ended') then return reply('ended') end

store_blobs(root)
redis.call('HSET', key.wakeups(root), receipt, args.request)
local seq = emit(root, 'signal.received', args.event)
mark_due(root, seq, 0)
local slot = deliver(root, args.name, args.payload)
redis.call('HSET', key.wakeups(root), 'at|' .. slot, now)
return reply('delivered')
