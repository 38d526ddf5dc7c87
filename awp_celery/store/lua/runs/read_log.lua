--include tail
-- Reads a page of a run's log.
--
-- Arguments: run, seq and stamp (of the last event that the caller has), count, outlines? (see `tail`)
-- Replies:
--   {now, head}   `head` is the number of the log's last event; the entries are what `tail` gives
--   unknown       there is no such run
--   newer         a later release has written to the run
--   rolled_back   the log no longer holds the event at `seq`
local run = args.run
local head = run_field(run, 'seq')
if not head then return reply('unknown') end
local root = run_field(run, 'root')
local is_tree_deleted = root ~= run and not run_field(root, 'seq')
if is_tree_deleted then return reply('unknown') end
if is_newer(run) then return reply('newer') end
if not log_reaches(run, args.seq, args.stamp) then return reply('rolled_back') end
return reply({now = now, head = tonumber(head)}, tail(run, args.seq, args.count))
