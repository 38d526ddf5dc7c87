-- Keeps a bundle from collection for long enough to store it and create its run. With a name, deploys it, and gives
-- the one it replaces that time too, for a submit that has just looked the name up.
-- args: digest, name?.  Replies with whether it is stored.
local GRACE_MS = 3600 * 1000
redis.call('ZADD', key.bundles_due, now + GRACE_MS, args.digest)
if args.name then
  local replaced = redis.call('HGET', key.deployed, args.name)
  if replaced then redis.call('ZADD', key.bundles_due, now + GRACE_MS, replaced) end
  redis.call('HSET', key.deployed, args.name, args.digest)
end
return reply(redis.call('EXISTS', key.bundle(args.digest)) == 1)
