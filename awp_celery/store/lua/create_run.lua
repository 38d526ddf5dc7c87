--include ledger
-- Starts a run's log, unless the id is taken.
-- args: run, workflow, bundle, caps, payload.  Replies: created, exists, no_bundle.
local run = args.run
if redis.call('EXISTS', key.run(run)) == 1 then return reply('exists') end
if redis.call('EXISTS', key.bundle(args.bundle)) == 0 then return reply('no_bundle') end

redis.call('HSET', key.run(run), 'format', FORMAT, 'root', run, 'workflow', args.workflow,
  'status', 'pending', 'decided', 1)
store_blobs(run)
set_caps(run, args.caps)
redis.call('ZADD', key.runs, now, run)
mark_due(run, emit(run, 'run.created', args.payload), REPAIR_MS)
return reply('created')
