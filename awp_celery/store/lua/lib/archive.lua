-- What Redis keeps of an archived tree, and how that goes again. Needs `retention`.
--
-- The root's hash is cut down to a *bookmark*, which has `format`, `root`, `workflow`, `status`, `tenant`, `priority`,
-- `ended` and `bundle` as before, and:
--   archive     the name of the object that holds the tree
--   restoring   set while the tree is being written back; each such write names this value
-- A bookmark has no `seq`, so the scripts of every release take it for no run and leave it alone. A child run has none.
-- A tree whose root does have a `seq` is whole in Redis.
--
-- Redis knows the name of every object before it is written, so that none can be forgotten. A name is in
-- `key.archive_writing`, then in a bookmark or `key.archived_bundles`, and at last in `key.archive_strays`.

-- An object that is no longer needed stays this long, for whoever is still reading it, and for a failover that
-- brings back the bookmark.
local STRAY_GRACE_MS = 6 * LEASE_MS
local CLEARED_AT_ONCE = 100
local EXPIRED_AT_ONCE = 100

-- A child's id is its root's *stem*, `::` and a digest: see steps/child_runs.py. Roots may share a stem.
local STEM_CHARS = 100

local function family_entry(root)
  local stem = string.match(root, '^(.-)::') or root
  return string.sub(stem, 1, STEM_CHARS) .. '\0' .. root
end

-- The archived roots that may have a child run with this id. Only their objects can tell.
local function possible_roots(run)
  local stem = string.match(run, '^(.*)::' .. string.rep('%x', 12) .. '$')
  if not stem then return {} end
  local roots = redis.call('ZRANGEBYLEX', key.archived_families, group_bounds(stem))
  for index, entry in ipairs(roots) do roots[index] = string.sub(entry, #stem + 2) end
  return roots
end

local function discard_object(name, delay_ms)
  redis.call('ZREM', key.archive_writing, name)
  redis.call('ZADD', key.archive_strays, now + delay_ms, name)
end

-- Whether the id is that of a run outside this tree. A released client can take the id of an archived child.
local function is_foreign(run, root)
  return (run_field(run, 'root') or root) ~= root
end

-- Removes some of the keys that an archived tree still has beside its bookmark. Gives true once none is left.
local function clear_leftovers(root)
  redis.call('HDEL', key.run(root), 'restoring')
  for _, child in ipairs(redis.call('SPOP', key.tree(root), CLEARED_AT_ONCE)) do
    if not is_foreign(child, root) then remove_keys(child) end
  end
  if redis.call('EXISTS', key.tree(root)) == 1 then return false end
  for _, name in ipairs(RUN_KEYS) do
    if name ~= 'run' then redis.call('UNLINK', key[name](root)) end
  end
  redis.call('ZREM', key.archive_leftovers, root)
  return true
end

-- Removes a bookmark, and gives up its objects after `delay_ms`.
local function drop_bookmark(root, delay_ms)
  local object, bundle = unpack(redis.call('HMGET', key.run(root), 'archive', 'bundle'))
  discard_object(object, delay_ms)
  if bundle and redis.call('HINCRBY', key.archived_bundles, bundle .. '|users', -1) <= 0 then
    discard_object(redis.call('HGET', key.archived_bundles, bundle), delay_ms)
    redis.call('HDEL', key.archived_bundles, bundle, bundle .. '|users')
  end
  redis.call('DEL', key.run(root))
  redis.call('ZREM', key.archived, root)
  redis.call('ZREM', key.archived_families, family_entry(root))
  redis.call('ZREM', key.archive_leftovers, root)
end

-- Removes an archived run for good. Gives false if its leftovers need another call.
local function delete_archived(root)
  if redis.call('ZSCORE', key.archive_leftovers, root) and not clear_leftovers(root) then return false end
  drop_bookmark(root, 0)
  redis.call('ZREM', key.runs, root)
  return true
end

-- The reaper's share, which needs only Redis: it clears what a dead process has left, and applies the retention.
local function tidy_archived()
  local left = redis.call('ZRANGEBYSCORE', key.archive_leftovers, '-inf', now, 'LIMIT', 0, 1)[1]
  if left and not is_newer(left) then clear_leftovers(left) end
  local expired = redis.call('ZRANGEBYSCORE', key.archived, '-inf', now - RETENTION_MS, 'LIMIT', 0, EXPIRED_AT_ONCE)
  for _, root in ipairs(expired) do
    if not run_field(root, 'archive') then
      redis.call('ZREM', key.archived, root)
    elseif not is_newer(root) and not redis.call('ZSCORE', key.archive_leftovers, root) then
      delete_archived(root)
    end
  end
end

-- Whether Redis names any object of the archive.
local function has_objects()
  return redis.call('EXISTS', key.archived, key.archive_writing, key.archive_strays) > 0
end
