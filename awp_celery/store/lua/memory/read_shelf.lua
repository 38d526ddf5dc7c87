-- Reads the digests or the skills of a run's tree.
--
-- Arguments: run, shelf (digests or skills), name? (absent for all), names_only?
-- Replies: listed, with an entry for each: the data of the event that made it, or with `names_only` its name
local shelf = key[args.shelf](head_of(args.run))
if args.names_only then return reply('listed', redis.call('HKEYS', shelf)) end

local payloads
if args.name then
  payloads = redis.call('HMGET', shelf, args.name)
else
  payloads = redis.call('HVALS', shelf)
end
local entries = {}
for _, payload in ipairs(payloads) do
  if payload then entries[#entries + 1] = payload_text(args.run, payload) end
end
return reply('listed', entries)
