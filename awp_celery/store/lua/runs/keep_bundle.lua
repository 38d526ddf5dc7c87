-- Keeps a bundle from collection for long enough to store it and create its run. With a name, it also deploys the
-- bundle, and keeps the one that it replaces for that long too, for a submit that has just looked the name up.
--
-- Arguments: digest, name?
-- Replies with whether the bundle's files are stored.
local GRACE_MS = 3600 * 1000
redis.call('ZADD', key.bundles_due, now + GRACE_MS, args.digest)
if args.name then
  local replaced = redis.call('HGET', key.deployed, args.name)
  if replaced then redis.call('ZADD', key.bundles_due, now + GRACE_MS, replaced) end
  redis.call('HSET', key.deployed, args.name, args.digest)
end
return reply(redis.call('EXISTS', key.bundle(args.digest)) == 1)
