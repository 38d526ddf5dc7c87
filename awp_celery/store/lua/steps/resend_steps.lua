--include ledger steps
-- Sends again the steps that are still unclaimed although their queue is empty.
--
-- Arguments: entries, a list of `<run>|<step>`
-- Replies: sent

-- This is a little less than REPAIR_MS, because a reaper may come a little early: see `sweep_due`.
local OVERDUE_MS = REPAIR_MS * 0.9

for _, entry in ipairs(args.entries) do
  local state, published = unpack(redis.call('HMGET', key.step(entry), 'state', 'published'))
  if state == 'queued' and now - published >= OVERDUE_MS then enqueue(split_entry(entry)) end
end
return reply('sent')
