--include ledger steps
-- Sends again the steps that are still unclaimed although their queue is empty.
-- A reaper may come a little early: see `sweep_due`.
-- args: entries: [`run|step`].
for _, entry in ipairs(args.entries) do
  local row = redis.call('HMGET', key.step(entry), 'state', 'published')
  if row[1] == 'queued' and now - row[2] >= REPAIR_MS * 0.9 then
    enqueue(string.match(entry, '^([^|]*)|(.*)$'))
  end
end
return reply('sent')
