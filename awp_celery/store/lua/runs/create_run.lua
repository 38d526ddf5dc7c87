--include ledger room retention archive
-- Starts the log of a root run, unless its id is taken.
--
-- Arguments: run, workflow, priority, tenant?, webhook?, wait_webhook?, caps, and
--   bundle    the digest of the workflow's files, which is empty for a run whose submit was refused
--   journal?  for a fork: {upload, records}, where its records have been sent, and how many there are
--   payload   the run.created event
--   upload?   where its blobs are, if they were sent ahead
--   request   an id by which a repeat of this request is known
-- Replies:
--   created     this request has created the run
--   exists      an earlier request has created it
--   taken       the id belongs to a child run, or to a run of another tenant or workflow
--   no_bundle   the workflow's files are not stored
--   no_room     Redis is nearly full
--   journal_lost   a failover has lost some of those records, so they have to be sent again
--   deleting    a deleted run of this id is not all removed yet; this has removed more, and is to be called again
local run = args.run
local is_refusal = args.bundle == ''
local lacks_room = not is_refusal and is_nearly_full()
if is_being_deleted(run) and not go_on_deleting(run) then return reply('deleting') end
if run_field(run, 'request') == args.request then return reply('created') end
if redis.call('EXISTS', key.run(run)) == 1 then
  local same_tenant = (run_field(run, 'tenant') or '') == (args.tenant or '')
  local is_root = not run_field(run, 'parent')
  if is_root and same_tenant and run_field(run, 'workflow') == args.workflow then return reply('exists') end
  return reply('taken')
end
if #possible_roots(run) > 0 then return reply('taken') end
if lacks_room then return reply('no_room') end
if not is_refusal and redis.call('EXISTS', key.bundle(args.bundle)) == 0 then return reply('no_bundle') end
local sent_journal = args.journal and key.upload(args.journal.upload)
if sent_journal and redis.call('HLEN', sent_journal) ~= args.journal.records then return reply('journal_lost') end

redis.call('HSET', key.run(run), 'format', FORMAT, 'root', run, 'workflow', args.workflow,
  'status', 'pending', 'decided', 1, 'request', args.request)
redis.call('HSET', key.run(run), 'priority', args.priority, 'bundle', args.bundle)
redis.call('SADD', key.bundle_users(args.bundle), run)
if args.tenant then redis.call('HSET', key.run(run), 'tenant', args.tenant) end
if args.webhook then redis.call('HSET', key.run(run), 'webhook', args.webhook) end
if args.wait_webhook then redis.call('HSET', key.run(run), 'wait_webhook', args.wait_webhook) end
store_blobs(run)
if sent_journal then
  redis.call('RENAME', sent_journal, key.journal(run))
  redis.call('PERSIST', key.journal(run))
end
set_caps(run, args.caps)
redis.call('ZADD', key.runs, now, run)
local seq = emit(run, 'run.created', args.payload)
mark_due(run, seq, REPAIR_MS)
return reply('created')
