--include retention
-- Removes an ended run with its whole tree.
-- args: run.  Replies: deleted, open, {root} (it is a child), unknown, newer.
local run = args.run
if not field(run, 'seq') then return reply('unknown') end
if is_newer(run) then return reply('newer') end
if field(run, 'root') ~= run then return reply({root = field(run, 'root')}) end
if not field(run, 'ended') then return reply('open') end
delete_tree(run)
collect_bundles()
return reply('deleted')
