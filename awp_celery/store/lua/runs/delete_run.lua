--include retention
-- Removes an ended run with its whole tree.
--
-- Arguments: run
-- Replies:
--   deleted
--   open      the run has not ended
--   {root}    the run is a child, in the tree of this root
--   unknown   there is no such run
--   newer     a later release has written to the run
local run = args.run
if not run_field(run, 'seq') then return reply('unknown') end
if is_newer(run) then return reply('newer') end
local root = run_field(run, 'root')
if root ~= run then return reply({root = root}) end
if not run_field(run, 'ended') then return reply('open') end
delete_tree(run)
collect_bundles()
return reply('deleted')
