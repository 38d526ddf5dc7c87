-- Lists the generated tools that a run can call.
--
-- Arguments: run, owner? (whose tools from earlier runs are included)
-- Replies: listed, with an entry for each tool as `register_tool` stored it: first the kept ones, then the tree's own
local entries = {}
if args.owner then entries = redis.call('HVALS', key.kept_tools(args.owner)) end
local head = head_of(args.run) or ''
for _, entry in ipairs(redis.call('HVALS', key.tools(head))) do
  entries[#entries + 1] = entry
end
return reply('listed', entries)
