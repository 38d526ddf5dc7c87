-- Notes that a worker is consuming, or with no `worker`, that it has stopped.
-- args: id, worker?: {name, queues, pool, slots, version, host}.
if not args.worker then
  redis.call('HDEL', key.workers, args.id)
  return reply('withdrawn')
end
local entry = cjson.encode({worker = args.worker, seen_ms = now, until_ms = now + LEASE_MS, format = FORMAT})
if redis.call('HSET', key.workers, args.id, entry) == 1 then  -- a newcomer clears away the dead
  for _, id in ipairs(redis.call('HKEYS', key.workers)) do
    if cjson.decode(redis.call('HGET', key.workers, id)).until_ms < now then redis.call('HDEL', key.workers, id) end
  end
end
return reply('announced')
