-- args: run, persist.  Replies with the entries: those kept from earlier runs, then the run's own.
local entries = args.persist and redis.call('HVALS', key.kept_tools(field(args.run, 'workflow'))) or {}
for _, entry in ipairs(redis.call('HVALS', key.tools(field(args.run, 'root')))) do
  entries[#entries + 1] = entry
end
return reply('listed', entries)
