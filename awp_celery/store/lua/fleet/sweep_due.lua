--include ledger steps wakeups limiters retention archive room waits takeovers
-- The reaper's one move: handles what is due. It fires timers, takes the leases that have expired or whose
-- process has died, sends again what was surely lost, serves the limiters' lines, and removes old runs and spend.
-- An entry is moved later, never removed, while its work exists: only finishing the work removes it.
--
-- Arguments: count (the most entries of the due index to handle), lifeline? (that of the reaper's process)
-- Replies: {next_ms?}, how soon something is next due. What is left for the caller has three entries each:
--   advance, <run>, ''             the run has to be advanced
--   newer, <run>, ''               a later release has written to the run
--   unclaimed, <entry>, <queue>    the step's task message is either lost or behind many others
local HEAD_START_MS = 50
local LONGEST_RECHECK_MS = 30000

local found = {}
local function report(what, subject, queue)
  local length = #found
  found[length + 1] = what
  found[length + 2] = subject
  found[length + 3] = queue or ''
end

-- Nothing that is due could be done, and the caller would be stuck in trying.
if is_full() then
  go_on_if_full()
  remove_expired()
  tidy_archived()
  return reply({})
end

if has_older_company() then redis.call('HDEL', key.reaper, 'waits_are_whole') end

local swept_at, spare_until, counted_at, older_workers, newest_format =
  unpack(redis.call('HMGET', key.reaper, 'swept', 'spare_until', 'counted', 'older_workers', 'newest'))
spare_until = tonumber(spare_until or 0)
older_workers = tonumber(older_workers or 0)
newest_format = tonumber(newest_format or FORMAT)

-- If no reaper got through for a while, neither did heartbeats. Living workers get a lease's time to check in.
if now - tonumber(swept_at or 0) > LEASE_MS / 3 then spare_until = now + LEASE_MS end
redis.call('HSET', key.reaper, 'swept', now, 'spare_until', spare_until)

-- Gives how many living workers have an older format than the newest of them, and that newest format.
-- They are counted against the newest, so that reapers of every release agree.
local function count_older_workers()
  local formats = {}
  for _, entry in ipairs(redis.call('HVALS', key.workers)) do
    local worker = cjson.decode(entry)
    if worker.until_ms >= now then formats[#formats + 1] = worker.format or 1 end
  end
  local newest = math.max(FORMAT, unpack(formats))
  local older = 0
  for _, format in ipairs(formats) do
    if format < newest then older = older + 1 end
  end
  return older, newest
end

if now - tonumber(counted_at or 0) > RECOUNT_MS then
  older_workers, newest_format = count_older_workers()
  redis.call('HSET', key.reaper, 'counted', now, 'older_workers', older_workers, 'newest', newest_format)
end

-- An older reaper puts off whatever is due in a run that it cannot read, so the newest have to come before it.
local head_start_ms = 0
if older_workers > 0 and newest_format == FORMAT then head_start_ms = HEAD_START_MS end

-- Sends a queued step again if its task message is surely lost, and otherwise reports it as unclaimed.
local function check_task_message(entry, run, step, queue, published)
  -- Each lane is first in, first out: a task message is gone once one sent well after it has been claimed.
  local lane = lane_name(queue, priority_of(run))
  if claimed_up_to(lane) > published + REPAIR_MS then return enqueue(run, step) end
  -- The longer it has been queued, the less often it is looked at.
  local recheck_ms = math.min((now - published) / 4, LONGEST_RECHECK_MS)
  redis.call('ZADD', key.due, now + math.max(REPAIR_MS, recheck_ms), entry)
  report('unclaimed', entry, queue)
end

for _, entry in ipairs(redis.call('ZRANGEBYSCORE', key.due, '-inf', now + head_start_ms, 'LIMIT', 0, args.count)) do
  -- A run's own entry is its id alone.
  local run, step = split_entry(entry)
  if not run then run, step = entry, '' end
  local is_step = step ~= ''
  local state, queue, published = unpack(redis.call('HMGET', step_key(run, step), 'state', 'queue', 'published'))
  if is_newer(run) then
    redis.call('ZADD', key.due, now + REPAIR_MS, entry)
    report('newer', run)
  elseif not run_field(run, 'seq') or (is_step and not state) then
    redis.call('ZREM', key.due, entry)
  elseif not is_step then
    redis.call('ZADD', key.due, now + REPAIR_MS, entry)
    report('advance', run)
  elseif state == 'waiting' then
    enqueue(run, step)
  elseif state == 'queued' then
    check_task_message(entry, run, step, queue, tonumber(published))
  elseif now < spare_until then
    redis.call('ZADD', key.due, spare_until, entry)
  else
    lose_lease(run, step)
  end
end

local has_more_to_take = take_from_the_dead(args.lifeline)
serve_lines()
remove_expired()
tidy_archived()
if go_on_rousing() then return reply({next_ms = 0}, found) end

local next_entry_at = lowest_score(key.due) or math.huge
local next_line_at = lowest_score(key.lines_due) or math.huge
local next_at = math.min(next_entry_at - head_start_ms, next_line_at)
if has_more_to_take then next_at = now end
if next_at == math.huge then return reply({}, found) end
return reply({next_ms = math.max(0, next_at - now)}, found)
