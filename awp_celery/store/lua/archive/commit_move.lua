--include retention archive
-- Makes a verified object the home of its tree, unless the run has changed since the move was taken.
--
-- Arguments: the fields of `store.archive.moving.Move`, and
--   bundle_is   `written` if the caller has written `bundle_object`, `shared` if it found the bundle in the archive,
--               and `absent` if the run has none
-- Replies:
--   moved     Redis holds only the bookmark
--   more      the tree has moved, and the same call again clears more of its keys
--   changed   the run stays as it is, and the objects are given up
go_on_if_full()
local root = args.root

local function clear()
  if run_field(root, 'restoring') or clear_leftovers(root) then return reply('moved') end
  return reply('more')
end
if run_field(root, 'archive') == args.object then return clear() end

-- `moving_to` is another's after a second mover, and gone after a delete or a restore. A `retry` raises `seq`.
local is_same_run = run_field(root, 'moving_to') == args.object and run_field(root, 'seq') == args.seq
  and redis.call('ZSCORE', key.ended, root) and not is_newer(root)
local is_kept = redis.call('ZSCORE', key.archive_writing, args.object)
  and redis.call('ZSCORE', key.archive_writing, args.bundle_object)
local shared = redis.call('HGET', key.archived_bundles, args.bundle)
if not is_same_run or not is_kept or (args.bundle_is == 'shared' and not shared) then
  discard_object(args.object, STRAY_GRACE_MS)
  -- A repeat of a call that did move the run must not take the bundle from the others that share it.
  if shared ~= args.bundle_object then discard_object(args.bundle_object, STRAY_GRACE_MS) end
  return reply('changed')
end

local bookmark = {'format', FORMAT, 'archive', args.object}
local kept_fields = {'root', 'workflow', 'status', 'tenant', 'priority', 'ended'}
if args.bundle_is ~= 'absent' then
  table.insert(kept_fields, 'bundle')
  redis.call('HINCRBY', key.archived_bundles, args.bundle .. '|users', 1)
end
if args.bundle_is == 'written' then
  if shared then discard_object(shared, STRAY_GRACE_MS) end
  redis.call('HSET', key.archived_bundles, args.bundle, args.bundle_object)
end
for _, name in ipairs(kept_fields) do
  local value = run_field(root, name)
  if value then
    table.insert(bookmark, name)
    table.insert(bookmark, value)
  end
end
-- A new hash gets Redis's compact encoding, which the old one may have outgrown.
redis.call('DEL', key.run(root))
redis.call('HSET', key.run(root), unpack(bookmark))

redis.call('ZREM', key.archive_writing, args.object, args.bundle_object)
redis.call('ZREM', key.archive_holds, root)
redis.call('ZREM', key.ended, root)
redis.call('ZADD', key.archived, run_field(root, 'ended'), root)
if redis.call('EXISTS', key.tree(root)) == 1 then redis.call('ZADD', key.archived_families, 0, family_entry(root)) end
redis.call('SREM', key.bundle_users(args.bundle), root)
redis.call('ZADD', key.bundles_due, 'NX', now, args.bundle)
redis.call('ZADD', key.archive_leftovers, now, root)
return clear()
