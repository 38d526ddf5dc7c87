--include ledger steps inbox
-- Looks up an agent's inbox in another run of the same tree.
--
-- Arguments: run, other (the agent's run), box
-- Replies:
--   {known, parent}   whether a message has been addressed to the box, and the parent of `other`, or false
--   outside           `other` is not in the tree of `run`
if run_field(args.other, 'root') ~= root then return reply('outside') end
local known = mail_field('known|' .. args.box) ~= false
return reply({known = known, parent = run_field(args.other, 'parent')})
