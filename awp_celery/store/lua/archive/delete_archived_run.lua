--include retention archive
-- Removes an archived root run from Redis, and leaves its objects to be deleted.
--
-- Arguments: run, object
-- Replies:
--   deleted
--   more      the same call again goes on with it
--   stale     the run is not in that object
if run_field(args.run, 'archive') ~= args.object then
  return reply(run_field(args.run, 'root') and 'stale' or 'deleted')
end
go_on_if_full()
return reply(delete_archived(args.run) and 'deleted' or 'more')
