-- Removes run trees and bundles. Python defines RUN_KEYS, the names of the keys that go with a run.

-- One script looks at no more than so many runs, and so many bundles.
local REMOVAL_BATCH = 20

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

-- Removes a root run and all its descendants. The root must have ended: then they have too, and no step is left.
local function delete_tree(root)
  local bundle = run_field(root, 'bundle')
  local runs = redis.call('SMEMBERS', key.tree(root))
  runs[#runs + 1] = root
  for _, run in ipairs(runs) do
    for _, name in ipairs(RUN_KEYS) do redis.call('UNLINK', key[name](run)) end
    redis.call('ZREM', key.due, run)
  end
  redis.call('ZREM', key.runs, root)
  redis.call('ZREM', key.ended, root)
  if bundle then
    redis.call('SREM', key.bundle_users(bundle), root)
    redis.call('ZADD', key.bundles_due, 'NX', now, bundle)
  end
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
