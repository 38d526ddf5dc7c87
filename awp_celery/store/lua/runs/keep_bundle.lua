--include room
-- Keeps a bundle from collection for long enough to store it and create its run. With a name, it also deploys the
-- bundle, and keeps the one that it replaces for that long too, for a submit that has just looked the name up.
--
-- Arguments: digest, name?, upload? and files? (where its files have been sent, and how many there are)
-- Replies:
--   stored, absent   whether the bundle's files are there
--   no_room          Redis is nearly full
local GRACE_MS = 3600 * 1000
local is_stored = redis.call('EXISTS', key.bundle(args.digest)) == 1
if not is_stored and args.upload and redis.call('HLEN', key.upload(args.upload)) == args.files then
  -- The bundle is seen whole or not at all.
  redis.call('RENAME', key.upload(args.upload), key.bundle(args.digest))
  redis.call('PERSIST', key.bundle(args.digest))
  is_stored = true
end
-- Files that are there take no more room.
if not is_stored and is_nearly_full() then return reply('no_room') end
redis.call('ZADD', key.bundles_due, now + GRACE_MS, args.digest)
if args.name then
  local replaced = redis.call('HGET', key.deployed, args.name)
  if replaced then redis.call('ZADD', key.bundles_due, now + GRACE_MS, replaced) end
  redis.call('HSET', key.deployed, args.name, args.digest)
end
return reply(is_stored and 'stored' or 'absent')
