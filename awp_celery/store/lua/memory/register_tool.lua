--include ledger steps
-- Registers a generated tool for the run's whole tree, and for later runs too if it has an `owner`.
-- args: run, step, token, call, name, spec, digest, creator, creator_limit, total_limit, owner?, reuse.
-- Replies: registered, cached (the same tool is there), exists, creator_limit, total_limit, refused.
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local own, kept = key.tools(field(args.run, 'root')), args.owner and key.kept_tools(args.owner)

local standing = redis.call('HGET', own, args.name) or (kept and redis.call('HGET', kept, args.name))
if standing then
  standing = cjson.decode(standing)
  if standing.call == args.call then return reply('registered') end
  return reply(args.reuse and standing.digest == args.digest and 'cached' or 'exists')
end

if redis.call('HLEN', kept or own) >= args.total_limit then return reply('total_limit') end
local made = 0
for _, entry in ipairs(redis.call('HVALS', own)) do
  if cjson.decode(entry).creator == args.creator then made = made + 1 end
end
if made >= args.creator_limit then return reply('creator_limit') end

local entry = cjson.encode({spec = args.spec, digest = args.digest, creator = args.creator, call = args.call})
redis.call('HSET', own, args.name, entry)
if kept then redis.call('HSET', kept, args.name, entry) end
emit(args.run, 'tool.registered', {step = args.step, tool = args.name})
return reply('registered')
