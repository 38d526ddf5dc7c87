-- Stores what an API token may do, unless another token has its name.
--
-- Arguments: digest (of the token), name, tenant?, workflow?, scopes
-- Replies: created, taken
if redis.call('HEXISTS', key.api_tokens, args.digest) == 1 then return reply('created') end
for _, other in ipairs(redis.call('HVALS', key.api_tokens)) do
  if cjson.decode(other).name == args.name then return reply('taken') end
end
local grant = {name = args.name, tenant = args.tenant, workflow = args.workflow, scopes = args.scopes, created_ms = now}
redis.call('HSET', key.api_tokens, args.digest, cjson.encode(grant))
return reply('created')
