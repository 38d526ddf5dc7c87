--include ledger steps
-- Merges a run's notes into those of its owner, once for each call.
--
-- Arguments: run, step, token, owner, call, and
--   notes   a list of {kind, id, digest, text}
--   most    how many notes of a kind are kept; beyond that, those that were found longest ago go
-- Replies:
--   {...}     counts under `<kind>s_added` and `<kind>s_versioned`, as when this call was first made
--   refused   the token does not hold the lease
local run = args.run
if not holds_lease(run, args.step, args.token) then return reply('refused') end
local earlier = redis.call('HGET', key.journal(run), args.call)
if earlier then return reply(cjson.decode(earlier)) end

local counts = {}

-- Stores one version of a note, and counts it as `added` or `versioned`.
local function keep(notes, note, version, how)
  redis.call('HSET', notes, note.id, cjson.encode({digest = note.digest, text = note.text, version = version}))
  local counter = note.kind .. 's_' .. how
  counts[counter] = (counts[counter] or 0) + 1
end

for _, note in ipairs(args.notes) do
  local shelf = args.owner .. '|' .. note.kind
  local notes = key.curated(shelf)
  local found_at = key.curated_at(shelf)
  local stored = redis.call('HGET', notes, note.id)
  local standing = stored and cjson.decode(stored)
  if not standing then
    keep(notes, note, 1, 'added')
  elseif standing.digest ~= note.digest then
    keep(notes, note, standing.version + 1, 'versioned')
  end
  redis.call('ZADD', found_at, now, note.id)
  for _, stale in ipairs(redis.call('ZRANGE', found_at, 0, -args.most - 1)) do
    redis.call('HDEL', notes, stale)
    redis.call('ZREM', found_at, stale)
  end
end
redis.call('HSET', key.journal(run), args.call, cjson.encode(counts))
return reply(counts)
