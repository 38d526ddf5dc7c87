--include ledger steps last_tries
-- Takes one of a worker's places for a last try, or parks the step until there may be one.
--
-- Arguments: run, step, token, worker, places (how many the worker has), worked_ms
-- Replies:
--   taken
--   waiting   the step is parked, which counts as no loss
--   refused   the token does not hold the lease
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end
local entry, queue = entry_of(run, step), step_field(run, step, 'queue')

-- A place is given back when its subprocess has ended. If the process that would do so has died, the place is kept
-- for as long as the subprocess holds its lease, and for a lease's time after that was last seen.
local in_use = 0
for _, token in ipairs(redis.call('HKEYS', key.last_tries)) do
  local place = cjson.decode(redis.call('HGET', key.last_tries, token))
  if holds_lease(place.run, place.step, token) then
    place.until_ms = now + LEASE_MS
    redis.call('HSET', key.last_tries, token, cjson.encode(place))
  end
  if place.until_ms < now then
    redis.call('HDEL', key.last_tries, token)
  elseif place.worker == args.worker and token ~= args.token then
    in_use = in_use + 1
  end
end

if in_use >= args.places then
  park(run, step, join_last_try_line(queue, entry), args.worked_ms)
  local message = 'It has lost its worker twice, so it needs a process of its own. A worker runs ' .. args.places ..
    ' of those at a time.'
  emit(run, 'step.waiting', {step = step, reason = 'last_try', message = message})
  return reply('waiting')
end

local place = {worker = args.worker, run = run, step = step, queue = queue, until_ms = now + LEASE_MS}
redis.call('HSET', key.last_tries, args.token, cjson.encode(place))
-- The subprocess outlives the worker, and ties the lease to itself once it has started.
drop_tie(entry)
-- There may be more places, here or on another worker.
if redis.call('ZREM', key.last_try_line(queue), entry) == 1 then wake_next_last_try(queue) end
return reply('taken')
