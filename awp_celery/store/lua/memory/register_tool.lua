--include ledger steps
-- Registers a generated tool for the run's whole tree, and for later runs too if it has an `owner`.
--
-- Arguments: run, step, token, call, the fields of `store.generated.ToolTerms`, and
--   name, spec, digest   the tool's name, its tool spec as JSON, and a digest of that
--   creator              the entry of the step that made it
-- Replies:
--   registered      this call has registered the tool
--   cached          the very same tool is there, and `reuse` allows that
--   exists          the name is taken
--   creator_limit   this step has made as many tools as it may
--   total_limit     there are as many tools as there may be
--   refused         the token does not hold the lease
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local tree_tools = key.tools(head_of(args.run))
local kept_tools = args.owner and key.kept_tools(args.owner)

local stored = redis.call('HGET', tree_tools, args.name)
if kept_tools and not stored then stored = redis.call('HGET', kept_tools, args.name) end
if stored then
  local standing = cjson.decode(stored)
  if standing.call == args.call then return reply('registered') end
  if args.reuse and standing.digest == args.digest then return reply('cached') end
  return reply('exists')
end

if redis.call('HLEN', kept_tools or tree_tools) >= args.total_limit then return reply('total_limit') end
local made = 0
for _, entry in ipairs(redis.call('HVALS', tree_tools)) do
  if cjson.decode(entry).creator == args.creator then made = made + 1 end
end
if made >= args.creator_limit then return reply('creator_limit') end

local entry = cjson.encode({spec = args.spec, digest = args.digest, creator = args.creator, call = args.call})
redis.call('HSET', tree_tools, args.name, entry)
if kept_tools then redis.call('HSET', kept_tools, args.name, entry) end
emit(args.run, 'tool.registered', {step = args.step, tool = args.name})
return reply('registered')
