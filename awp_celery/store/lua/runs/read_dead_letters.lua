--include ledger steps inbox
-- A page of the tree's dead letters, in the order they were sent.
-- args: run, count, overhead, after?.
-- Replies with where to go on, and for each its message and its last failure.
local found, entries = root and items('dead', args.count, args.after) or {}, {}
for _, item in ipairs(found) do
  filling(entries, math.huge)(string.sub(item, 13), string.sub(item, 1, 12))
  entries[#entries + 1] = get('dead|' .. item)
end
return reply(found[#found] or false, entries)
