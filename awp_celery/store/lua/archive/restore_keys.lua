--include retention archive room
-- Writes part of an archived tree back. Several callers may do so at once, since they write the same.
-- If they all die, the reaper clears what they wrote.
--
-- Arguments: run, object, and
--   restoring?   the reply to the first call, which has no writes
--   token        a random text
--   writes       each is [command, key's name, run, the sizes of its arguments], which lie in a row in ARGV[3]
--   is_last      set if the writes are those of the root's hash, which then replaces the bookmark
-- Replies:
--   {restoring}
--   stale    the run is no longer in that object, or what was written has been cleared, or its bundle is gone
--   no_room  Redis is nearly full
--   {taken}  another run has the id of this child
local root = args.run
if run_field(root, 'archive') ~= args.object then return reply('stale') end
if args.restoring and run_field(root, 'restoring') ~= args.restoring then return reply('stale') end
-- The last call gives up the archive's copy of the bundle, so Redis must hold one.
local bundle = run_field(root, 'bundle')
if bundle and redis.call('EXISTS', key.bundle(bundle)) == 0 then return reply('stale') end
if is_nearly_full() then
  -- What has been written would keep new runs out, so the reaper is to clear it at once.
  go_on_if_full()
  redis.call('ZADD', key.archive_leftovers, 'XX', now, root)
  return reply('no_room')
end
for _, write in ipairs(args.writes) do
  local run = write[3]
  if is_foreign(run, root) then return reply({taken = run}) end
end

redis.call('ZADD', key.archive_leftovers, now + STRAY_GRACE_MS, root)
if bundle then redis.call('ZADD', key.bundles_due, 'GT', now + STRAY_GRACE_MS, bundle) end
redis.call('HSETNX', key.run(root), 'restoring', args.token)
local restoring = run_field(root, 'restoring')
if args.is_last then drop_bookmark(root, STRAY_GRACE_MS) end

local bytes_read = 0
for _, write in ipairs(args.writes) do
  local command, name, run, sizes = unpack(write)
  local arguments = {}
  for place, size in ipairs(sizes) do
    arguments[place] = string.sub(ARGV[3], bytes_read + 1, bytes_read + size)
    bytes_read = bytes_read + size
  end
  local answer = redis.pcall(command, key[name](run), unpack(arguments))
  local failure = type(answer) == 'table' and answer.err
  -- A stream refuses an event that it has already.
  if failure and not string.find(failure, 'equal or smaller', 1, true) then return answer end
end

if args.is_last then
  redis.call('HDEL', key.run(root), 'moving_to')
  redis.call('ZADD', key.ended, run_field(root, 'ended'), root)
  redis.call('SADD', key.bundle_users(run_field(root, 'bundle') or ''), root)
  -- The caller has this long to reopen the run before it moves again.
  redis.call('ZADD', key.archive_holds, now + LEASE_MS, root)
end
return reply({restoring = restoring})
