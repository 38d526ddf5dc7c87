-- Reads what is stored for blobs of the run's tree: for the first, and for as many more as the reply has room for.
--
-- Arguments: run, digests
-- Replies:
--   found    with two entries for each blob, which are a `store.pieces.Stored`
--   absent   one of them is not there
local DEEPEST = 6

local blobs = key.blobs(run_field(args.run, 'root') or '')
local flat = {}
for _, digest in ipairs(args.digests) do
  local name, depth = digest, 0
  while redis.call('HEXISTS', blobs, name) == 0 do
    if depth == DEEPEST then return reply('absent') end
    name, depth = name .. '+', depth + 1
  end
  if not takes_room(redis.call('HSTRLEN', blobs, name)) and #flat > 0 then break end
  flat[#flat + 1] = tostring(depth)
  flat[#flat + 1] = redis.call('HGET', blobs, name)
end
return reply('found', flat)
