--include ledger
-- Starts a run's log, unless the id is taken.
-- args: run, workflow, bundle, priority, tenant?, webhook?, caps, journal (a fork's), payload, request.
-- Replies: created, exists, taken (by a run of another tenant or workflow), no_bundle.
-- A run whose submit was refused has an empty `bundle`.
local run = args.run
if field(run, 'request') == args.request then return reply('created') end
if redis.call('EXISTS', key.run(run)) == 1 then
  local same_tenant = (field(run, 'tenant') or '') == (args.tenant or '')
  return reply(same_tenant and field(run, 'workflow') == args.workflow and 'exists' or 'taken')
end
if args.bundle ~= '' and redis.call('EXISTS', key.bundle(args.bundle)) == 0 then return reply('no_bundle') end

redis.call('HSET', key.run(run), 'format', FORMAT, 'root', run, 'workflow', args.workflow,
  'status', 'pending', 'decided', 1, 'request', args.request)
redis.call('HSET', key.run(run), 'priority', args.priority, 'bundle', args.bundle)
redis.call('SADD', key.bundle_users(args.bundle), run)
if args.tenant then redis.call('HSET', key.run(run), 'tenant', args.tenant) end
if args.webhook then redis.call('HSET', key.run(run), 'webhook', args.webhook) end
store_blobs(run)
for call, record in pairs(args.journal) do redis.call('HSET', key.journal(run), call, record) end
set_caps(run, args.caps)
redis.call('ZADD', key.runs, now, run)
mark_due(run, emit(run, 'run.created', args.payload), REPAIR_MS)
return reply('created')
