--include retention
-- Takes the deletion of a large tree a batch further. It leaves alone a new run that has since been given the id.
--
-- Arguments: run
-- Replies: deleted, deleting
go_on_if_full()
if is_being_deleted(args.run) and not go_on_deleting(args.run) then return reply('deleting') end
return reply('deleted')
