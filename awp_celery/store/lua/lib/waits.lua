-- The index of the steps that wait for a person's signal. `stop_sleeping` takes a step out of it.
--
-- Format 1 neither adds to the index nor removes from it. So a reader checks each entry, and looks through the due
-- index for missing ones unless `waits_are_whole` is set in `key.reaper`.

-- A reaper of this release counts the workers this often.
local RECOUNT_MS = 1000

local function is_signal(name)
  return string.sub(name, 1, 7) == 'signal:'
end

-- Enters a sleeping step, whose `step.waiting` event has the number `seq`.
local function index_wait(run, step, seq, since_ms)
  local sleeper = redis.call('HGET', step_key(run, step), 'sleeper')
  redis.call('HSET', step_key(run, step), 'asks_for', sleeper, 'asks_seq', seq, 'asks_since', since_ms)
  redis.call('ZADD', key.waits, since_ms, entry_of(run, step))
end

-- Whether an older worker is up, or older reapers have been sweeping with none of ours beside them.
local function has_older_company()
  local swept_at, counted_at, older_workers =
    unpack(redis.call('HMGET', key.reaper, 'swept', 'counted', 'older_workers'))
  return tonumber(older_workers or 0) > 0 or tonumber(swept_at or 0) - tonumber(counted_at or 0) > RECOUNT_MS
end
