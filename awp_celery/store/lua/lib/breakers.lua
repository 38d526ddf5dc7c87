-- Circuit breakers. Needs `steps`.
--
-- A breaker is {name, threshold, reset_ms, trials, trial_ms}. It is closed until `threshold` attempts fail in a row,
-- open for `reset_ms`, and then lets `trials` attempts through to decide which comes next.
--
-- The breaker's hash:
--   failures        how many attempts in a row have failed, while it is closed
--   open_until      when its trials may begin; set while it is not closed
--   trial:<entry>   when the trial of that step is overdue
local BREAKER_TTL_MS = 86400 * 1000

-- Counts the breaker's trials. One that was cancelled, or is long overdue, gives its place to another.
local function trials_under_way(name)
  local breaker_key = key.breaker(name)
  local count = 0
  for _, trial in ipairs(redis.call('HKEYS', breaker_key)) do
    local entry = string.match(trial, '^trial:(.*)$')
    if entry then
      local is_watched = redis.call('HEXISTS', key.step(entry), 'breaker') == 1
      if is_watched and tonumber(redis.call('HGET', breaker_key, trial)) > now then
        count = count + 1
      else
        redis.call('HDEL', breaker_key, trial)
      end
    end
  end
  return count
end

-- How long the breaker stays open, which is 0 during its trials. Gives nil if an attempt may start.
local function breaker_refusal(breaker)
  local open_until = tonumber(redis.call('HGET', key.breaker(breaker.name), 'open_until'))
  if not open_until then return nil end
  if now < open_until then return open_until - now end
  if trials_under_way(breaker.name) >= breaker.trials then return 0 end
  return nil
end

-- Has the breaker hear how the step's attempt ends. Unless the breaker is closed, the attempt is one of its trials.
local function watch_attempt(run, step, breaker)
  redis.call('HSET', step_key(run, step), 'breaker', cjson.encode(breaker))
  if redis.call('HEXISTS', key.breaker(breaker.name), 'open_until') == 1 then
    redis.call('HSET', key.breaker(breaker.name), 'trial:' .. entry_of(run, step), now + breaker.trial_ms)
  end
end

-- Tells the step's breaker, if it has one, how its attempt ended.
-- `verdict` is ok, failed, or nil for an ending that says nothing of the agent's health.
local function judge_attempt(run, step, verdict)
  local stored = step_field(run, step, 'breaker')
  if not stored then return end
  redis.call('HDEL', step_key(run, step), 'breaker')
  local breaker = cjson.decode(stored)
  local breaker_key = key.breaker(breaker.name)
  local was_trial = redis.call('HDEL', breaker_key, 'trial:' .. entry_of(run, step)) == 1
  if not verdict then return end
  -- Once the breaker has opened, only its trials count.
  if not was_trial and redis.call('HEXISTS', breaker_key, 'open_until') == 1 then return end
  if verdict == 'ok' then
    redis.call('DEL', breaker_key)
    return
  end
  if was_trial or redis.call('HINCRBY', breaker_key, 'failures', 1) >= breaker.threshold then
    redis.call('DEL', breaker_key)
    redis.call('HSET', breaker_key, 'open_until', now + breaker.reset_ms)
  end
  redis.call('PEXPIRE', breaker_key, breaker.reset_ms + BREAKER_TTL_MS)
end
