--include ledger steps
-- Merges a run's notes into its owner's, once for each call. Past `most` of a kind, the stalest go.
-- args: run, step, token, owner, call, most, notes: [{kind, id, digest, text}].
-- Replies with counts by `<kind>s_added` and `<kind>s_versioned` as first made, or: refused.
local run = args.run
if not holds_lease(run, args.step, args.token) then return reply('refused') end
local earlier = redis.call('HGET', key.journal(run), args.call)
if earlier then return reply(cjson.decode(earlier)) end

local counts = {}
for _, note in ipairs(args.notes) do
  local shelf = args.owner .. '|' .. note.kind
  local notes, ages = key.curated(shelf), key.curated_at(shelf)
  local standing = redis.call('HGET', notes, note.id)
  standing = standing and cjson.decode(standing)
  if not standing or standing.digest ~= note.digest then
    local version = standing and standing.version + 1 or 1
    redis.call('HSET', notes, note.id, cjson.encode({digest = note.digest, text = note.text, version = version}))
    local count = note.kind .. (standing and 's_versioned' or 's_added')
    counts[count] = (counts[count] or 0) + 1
  end
  redis.call('ZADD', ages, now, note.id)
  for _, stale in ipairs(redis.call('ZRANGE', ages, 0, -args.most - 1)) do
    redis.call('HDEL', notes, stale)
    redis.call('ZREM', ages, stale)
  end
end
redis.call('HSET', key.journal(run), args.call, cjson.encode(counts))
return reply(counts)
