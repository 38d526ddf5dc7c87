--include ledger steps
-- args: run, step, token, owner, name, creator.  Replies: removed, absent, not_own, refused.
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local own, kept = key.tools(field(args.run, 'root')), key.kept_tools(args.owner)

local entry = redis.call('HGET', own, args.name)
if not entry then return reply(redis.call('HEXISTS', kept, args.name) == 1 and 'not_own' or 'absent') end
if cjson.decode(entry).creator ~= args.creator then return reply('not_own') end
redis.call('HDEL', own, args.name)
if redis.call('HGET', kept, args.name) == entry then redis.call('HDEL', kept, args.name) end
return reply('removed')
