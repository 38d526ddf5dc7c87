-- args: owner, kind, count, max_age_ms?.  Replies with the notes, newest first.
local shelf, entries = args.owner .. '|' .. args.kind, {}
local oldest = args.max_age_ms and now - args.max_age_ms or 0
for i, id in ipairs(redis.call('ZREVRANGEBYSCORE', key.curated_at(shelf), '+inf', oldest, 'LIMIT', 0, args.count)) do
  entries[i] = redis.call('HGET', key.curated(shelf), id)
end
return reply('listed', entries)
