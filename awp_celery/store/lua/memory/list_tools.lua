-- args: run, owner?.  Replies with the entries: those kept from earlier runs, then the run's own.
local entries = args.owner and redis.call('HVALS', key.kept_tools(args.owner)) or {}
for _, entry in ipairs(redis.call('HVALS', key.tools(field(args.run, 'root')))) do
  entries[#entries + 1] = entry
end
return reply('listed', entries)
