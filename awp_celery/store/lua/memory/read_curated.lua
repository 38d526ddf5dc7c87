-- Reads an owner's notes of one kind, beginning with those that a run found last.
--
-- Arguments: owner, kind, count, max_age_ms?
-- Replies: listed, with an entry for each note: {digest, text, version}
local shelf = args.owner .. '|' .. args.kind
local oldest = 0
if args.max_age_ms then oldest = now - args.max_age_ms end
local ids = redis.call('ZREVRANGEBYSCORE', key.curated_at(shelf), '+inf', oldest, 'LIMIT', 0, args.count)
local entries = {}
for i, id in ipairs(ids) do
  entries[i] = redis.call('HGET', key.curated(shelf), id)
end
return reply('listed', entries)
