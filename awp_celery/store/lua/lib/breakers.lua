-- Needs `steps`. A circuit breaker is {name, threshold, reset_ms, trials, trial_ms}. It is closed until `threshold`
-- attempts fail in a row, open for `reset_ms`, and then lets `trials` attempts through to decide which comes next.
local BREAKER_TTL_MS = 86400 * 1000

-- A trial that was cancelled, or is long overdue, gives its place to another.
local function trials_under_way(name)
  local count = 0
  for _, each in ipairs(redis.call('HKEYS', key.breaker(name))) do
    local entry = string.match(each, '^trial:(.*)$')
    if entry and redis.call('HEXISTS', key.step(entry), 'breaker') == 1
      and tonumber(redis.call('HGET', key.breaker(name), each)) > now then
      count = count + 1
    elseif entry then
      redis.call('HDEL', key.breaker(name), each)
    end
  end
  return count
end

-- Nil if an attempt may start. Otherwise how long the breaker stays open, which is 0 during its trials.
local function breaker_refusal(breaker)
  local open_until = tonumber(redis.call('HGET', key.breaker(breaker.name), 'open_until'))
  if open_until and (now < open_until or trials_under_way(breaker.name) >= breaker.trials) then
    return math.max(0, open_until - now)
  end
end

local function watch_attempt(run, step, breaker)
  redis.call('HSET', step_key(run, step), 'breaker', cjson.encode(breaker))
  if redis.call('HEXISTS', key.breaker(breaker.name), 'open_until') == 1 then
    redis.call('HSET', key.breaker(breaker.name), 'trial:' .. member(run, step), now + breaker.trial_ms)
  end
end

-- `verdict` is ok, failed, or nil for an ending that says nothing of the agent's health.
local function judge_attempt(run, step, verdict)
  local stored = redis.call('HGET', step_key(run, step), 'breaker')
  if not stored then return end
  redis.call('HDEL', step_key(run, step), 'breaker')
  local breaker = cjson.decode(stored)
  local state = key.breaker(breaker.name)
  local trial = redis.call('HDEL', state, 'trial:' .. member(run, step)) == 1
  if not verdict or (not trial and redis.call('HEXISTS', state, 'open_until') == 1) then return end
  if verdict == 'ok' then return redis.call('DEL', state) end
  if trial or redis.call('HINCRBY', state, 'failures', 1) >= breaker.threshold then
    redis.call('DEL', state)
    redis.call('HSET', state, 'open_until', now + breaker.reset_ms)
  end
  redis.call('PEXPIRE', state, breaker.reset_ms + BREAKER_TTL_MS)
end
