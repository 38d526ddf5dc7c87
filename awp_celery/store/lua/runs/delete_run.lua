--include retention
-- Removes an ended run with its whole tree. For a large tree, `finish_deleting` does the rest, or else the reaper.
--
-- Arguments: run
-- Replies:
--   deleted
--   deleting  the run is gone for readers, and more of its tree is to be removed
--   open      the run has not ended
--   {root}    the run is a child, in the tree of this root
--   unknown   there is no such run
--   newer     a later release has written to the run
local run = args.run
go_on_if_full()
if is_being_deleted(run) then return reply('deleting') end
if not run_field(run, 'seq') then return reply('unknown') end
if is_newer(run) then return reply('newer') end
local root = run_field(run, 'root')
if root ~= run then return reply({root = root}) end
if not run_field(run, 'ended') then return reply('open') end
local is_done = delete_tree(run)
collect_bundles()
return reply(is_done and 'deleted' or 'deleting')
