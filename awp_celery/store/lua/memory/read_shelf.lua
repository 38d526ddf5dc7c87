-- Reads the digests or the skills of a run's tree.
-- args: run, shelf, name? (absent: all), names_only?.  Replies with the entries, or with their names.
local shelf = key[args.shelf](field(args.run, 'root'))
if args.names_only then return reply('listed', redis.call('HKEYS', shelf)) end
local entries = {}
for _, payload in ipairs(args.name and redis.call('HMGET', shelf, args.name) or redis.call('HVALS', shelf)) do
  if payload then entries[#entries + 1] = payload_text(args.run, payload) end
end
return reply('listed', entries)
