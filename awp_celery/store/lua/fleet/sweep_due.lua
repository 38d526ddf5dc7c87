--include ledger steps limiters retention
-- Handles what is due. Each entry is moved later, never removed: only finishing the work removes it.
-- args: count.
-- Replies with {next_ms?}, and triples of (advance | newer, run, '') and (unclaimed, `run|step`, queue).
local found = {}
local function report(what, subject, queue)
  local n = #found
  found[n + 1], found[n + 2], found[n + 3] = what, subject, queue or ''
end

-- If no reaper got through for a while, neither did heartbeats. Living workers get a lease to check in.
local reaper = redis.call('HMGET', key.reaper, 'swept', 'spare_until', 'counted', 'older_workers', 'newest')
local spare_until = tonumber(reaper[2] or 0)
if now - tonumber(reaper[1] or 0) > LEASE_MS / 3 then spare_until = now + LEASE_MS end
redis.call('HSET', key.reaper, 'swept', now, 'spare_until', spare_until)

-- Workers are counted against the newest of them, so that reapers of every release agree.
local older_workers, newest = tonumber(reaper[4] or 0), tonumber(reaper[5] or FORMAT)
if now - tonumber(reaper[3] or 0) > 1000 then
  local formats = {}
  for _, entry in ipairs(redis.call('HVALS', key.workers)) do
    local worker = cjson.decode(entry)
    if worker.until_ms >= now then formats[#formats + 1] = worker.format or 1 end
  end
  older_workers, newest = 0, math.max(FORMAT, unpack(formats))
  for _, format in ipairs(formats) do
    if format < newest then older_workers = older_workers + 1 end
  end
  redis.call('HSET', key.reaper, 'counted', now, 'older_workers', older_workers, 'newest', newest)
end
-- An older reaper puts off whatever is due in a run that it cannot read, so the newest have to come before it.
local head_start_ms = (older_workers > 0 and newest == FORMAT) and 50 or 0

local function check_message(entry, run, step, queue, published)
  -- Each of a queue's lists is first in, first out: a message is gone once one sent well after it has been claimed.
  if tonumber(redis.call('HGET', key.claimed, lane(queue, priority_of(run))) or 0) > published + REPAIR_MS then
    return enqueue(run, step)
  end
  redis.call('ZADD', key.due, now + math.max(REPAIR_MS, math.min((now - published) / 4, 30000)), entry)
  report('unclaimed', entry, queue)
end

for _, entry in ipairs(redis.call('ZRANGEBYSCORE', key.due, '-inf', now + head_start_ms, 'LIMIT', 0, args.count)) do
  local run, step = string.match(entry, '^([^|]*)|?(.*)$')
  local row = redis.call('HMGET', step_key(run, step), 'state', 'queue', 'published')
  if is_newer(run) then
    redis.call('ZADD', key.due, now + REPAIR_MS, entry)
    report('newer', run)
  elseif not field(run, 'seq') or (step ~= '' and not row[1]) then
    redis.call('ZREM', key.due, entry)
  elseif step == '' then
    redis.call('ZADD', key.due, now + REPAIR_MS, entry)
    report('advance', run)
  elseif row[1] == 'waiting' then
    enqueue(run, step)
  elseif row[1] == 'queued' then
    check_message(entry, run, step, row[2], tonumber(row[3]))
  elseif now < spare_until then
    redis.call('ZADD', key.due, spare_until, entry)
  else
    lose(run, step)
  end
end

serve_lines()
expire_runs()
collect_bundles()

local function earliest(index)
  return tonumber(redis.call('ZRANGE', index, 0, 0, 'WITHSCORES')[2]) or math.huge
end
local first = math.min(earliest(key.due) - head_start_ms, earliest(key.lines_due))
return reply({next_ms = first < math.huge and math.max(0, first - now) or nil}, found)
