--include ledger
-- Opens an ended run again, with any caps that were raised.
--
-- Arguments: run, caps, payload (of the run.reopened event), request (an id by which a repeat is known)
-- Replies:
--   reopened
--   open       the run has not ended
--   complete   the run has nothing left to do
--   unknown    there is no such run
--   newer      a later release has written to the run
local run = args.run
if not run_field(run, 'seq') then return reply('unknown') end
if is_newer(run) then return reply('newer') end
if run_field(run, 'request') == args.request then return reply('reopened') end
if not run_field(run, 'ended') then return reply('open') end
if run_field(run, 'status') == 'complete' then return reply('complete') end

redis.call('HINCRBY', key.run(run), 'opening', 1)
local seq = emit(run, 'run.reopened', args.payload)
redis.call('HDEL', key.run(run), 'ended', 'stopping', 'spent')
redis.call('HSET', key.run(run), 'status', 'pending', 'decided', seq, 'request', args.request)
redis.call('ZREM', key.ended, run)
set_caps(run, args.caps)
mark_due(run, seq, REPAIR_MS)
return reply('reopened')
