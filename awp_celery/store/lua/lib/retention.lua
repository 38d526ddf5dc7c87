-- Removes run trees and bundles. Python defines RUN_KEYS, the names of the keys that go with a run.

-- One script looks at no more than so many trees, and so many bundles.
local REMOVAL_BATCH = 20
-- How many more child runs this script may remove, over all trees.
local descendants_to_remove = 200

-- Removes the bundles that are no longer needed. A bundle stays while a run uses it, a name is deployed with it, or
-- it was stored so lately that its run may be about to be created.
local function collect_bundles()
  local due = redis.call('ZRANGEBYSCORE', key.bundles_due, '-inf', now, 'LIMIT', 0, REMOVAL_BATCH)
  if #due == 0 then return end
  local deployed = {}
  for _, digest in ipairs(redis.call('HVALS', key.deployed)) do deployed[digest] = true end
  for _, digest in ipairs(due) do
    if not deployed[digest] and redis.call('EXISTS', key.bundle_users(digest)) == 0 then
      redis.call('UNLINK', key.bundle(digest))
    end
    redis.call('ZREM', key.bundles_due, digest)
  end
end

-- Removes all the keys of one run. Redis frees their memory in the background.
local function remove_keys(run)
  local run_keys = {}
  for place, name in ipairs(RUN_KEYS) do run_keys[place] = key[name](run) end
  redis.call('UNLINK', unpack(run_keys))
  redis.call('ZREM', key.due, run)
end

-- Removes as many of the root's descendants as this script still may. Gives whether none is left.
local function remove_descendants(root)
  for _, run in ipairs(redis.call('SPOP', key.tree(root), descendants_to_remove)) do
    remove_keys(run)
    descendants_to_remove = descendants_to_remove - 1
  end
  return redis.call('EXISTS', key.tree(root)) == 0
end

local function is_being_deleted(root)
  return redis.call('SISMEMBER', key.deleting, root) == 1
end

-- Takes the deletion of a tree a batch further, and gives whether it is done. The root's keys go last, so that its id
-- is not used again while a descendant of that name is left.
local function go_on_deleting(root)
  if not remove_descendants(root) then return false end
  remove_keys(root)
  redis.call('SREM', key.deleting, root)
  return true
end

-- Begins to remove a root run and all its descendants, and gives whether that is done. The root must have ended: then
-- they have too, and no step is left. A root with no `seq` is unknown to readers, and so is all of its tree.
local function delete_tree(root)
  local bundle = run_field(root, 'bundle')
  redis.call('HDEL', key.run(root), 'seq')
  redis.call('SADD', key.deleting, root)
  redis.call('ZREM', key.runs, root)
  redis.call('ZREM', key.ended, root)
  if bundle then
    redis.call('SREM', key.bundle_users(bundle), root)
    redis.call('ZADD', key.bundles_due, 'NX', now, bundle)
  end
  return go_on_deleting(root)
end

-- Goes on with deletions that one script could not finish, whoever began them.
local function resume_deleting()
  for _, root in ipairs(redis.call('SRANDMEMBER', key.deleting, REMOVAL_BATCH)) do go_on_deleting(root) end
end

-- Removes the trees that ended longer ago than the retention.
local function expire_runs()
  local expired = redis.call('ZRANGEBYSCORE', key.ended, '-inf', now - RETENTION_MS, 'LIMIT', 0, REMOVAL_BATCH)
  for _, root in ipairs(expired) do
    if not run_field(root, 'ended') then
      redis.call('ZREM', key.ended, root)
    elseif is_newer(root) then
      -- It may have keys that this release does not know.
      redis.call('ZADD', key.ended, now, root)
    else
      delete_tree(root)
    end
  end
end

-- Removes a batch of all that is no longer to be kept. Needs `spend`.
local function remove_expired()
  resume_deleting()
  expire_runs()
  expire_spend()
  collect_bundles()
end
