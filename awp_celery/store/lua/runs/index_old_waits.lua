--include waits
-- Enters what a whole search by `find_old_waits` has found in the index.
--
-- Arguments:
--   waits     a list of {run, step, name, seq, since_ms}, where `name` is the wakeup that the event at `seq` tells of
--   is_last   no more will follow
-- Replies: indexed
for _, wait in ipairs(args.waits) do
  local sleeper = redis.call('HGET', step_key(wait.run, wait.step), 'sleeper')
  local is_same_wait = sleeper == wait.name .. '\0' .. entry_of(wait.run, wait.step)
  if is_same_wait then index_wait(wait.run, wait.step, wait.seq, wait.since_ms) end
end
if args.is_last and not has_older_company() then redis.call('HSET', key.reaper, 'waits_are_whole', 1) end
return reply('indexed')
