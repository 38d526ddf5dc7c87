-- Notes that a worker is consuming, or that it has stopped.
--
-- Arguments: id (of its process), worker? (what `store.presence.Worker` holds; absent if it has stopped)
-- Replies: announced, withdrawn
go_on_if_full()
if not args.worker then
  redis.call('HDEL', key.workers, args.id)
  return reply('withdrawn')
end
local entry = cjson.encode({worker = args.worker, seen_ms = now, until_ms = now + LEASE_MS, format = FORMAT})
local is_newcomer = redis.call('HSET', key.workers, args.id, entry) == 1
-- A newcomer clears away the entries of workers that have died.
if is_newcomer then
  for _, id in ipairs(redis.call('HKEYS', key.workers)) do
    local other = cjson.decode(redis.call('HGET', key.workers, id))
    if other.until_ms < now then redis.call('HDEL', key.workers, id) end
  end
end
return reply('announced')
