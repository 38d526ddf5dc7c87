--include ledger steps inbox
-- args: run, other (a run), box.  Replies: outside (`other` is not in the tree), or {known, parent}.
if field(args.other, 'root') ~= root then return reply('outside') end
return reply({known = get('known|' .. args.box) and true, parent = field(args.other, 'parent')})
