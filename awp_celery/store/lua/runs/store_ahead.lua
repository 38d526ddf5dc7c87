--include room
-- Stores blobs ahead of the script that will refer to them, and says which are still lacking. If that script never
-- comes, they go with the run's tree. Those of a run that is yet to be created expire.
--
-- Arguments: run, upload? (see `blobs_key`), kept_ms (how long that lasts), asked? (the names to look for)
-- Replies:
--   stored    the entries are the names that are lacking
--   closed    the tree has ended or is gone, so nothing was stored
--   no_room   Redis is too full for a new run
if args.upload then
  if is_nearly_full() then return reply('no_room') end
else
  local root = run_field(args.run, 'root')
  if not root or run_field(root, 'ended') then return reply('closed') end
  -- A run has to end before it can be deleted.
  if run_field(args.run, 'stopping') then go_on_if_full() end
end
local blobs = blobs_key()
for i = 2, #ARGV, 2 do redis.call('HSETNX', blobs, ARGV[i], ARGV[i + 1]) end
if args.upload then redis.call('PEXPIRE', blobs, args.kept_ms) end

local lacking = {}
for _, name in ipairs(args.asked or {}) do
  if redis.call('HEXISTS', blobs, name) == 0 then lacking[#lacking + 1] = name end
end
return reply('stored', lacking)
