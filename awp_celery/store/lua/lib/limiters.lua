-- Needs `steps`. A limiter is {name, message, counts, most?, window_ms?}: at most `most` calls or tokens in any
-- window, or with no window, at one time. One with no `most` does nothing until a provider says 429.
-- A step that does not fit is parked in the limiter's line. Waiters are called oldest first, spaced at the
-- limiter's rate, and their room is kept until they come.
local LINE_RECHECK_MS = 600000
local REAPER_LATENESS_MS = 250

local function fits(name, cost, with_promised)
  local most = limiter_number(name, 'most')
  local taken = limiter_number(name, 'used') + (with_promised and limiter_number(name, 'promised') or 0)
  return most == 0 or taken + math.min(cost, most) <= most  -- what is larger than the limit goes alone
end

local function space_out(name, cost, from)
  local gap = math.min(cost, math.max(limiter_number(name, 'most'), 1)) * limiter_number(name, 'unit_ms')
  redis.call('HSET', key.limiter(name), 'next_at', from + gap)
  if redis.call('PTTL', key.limiter(name)) < 0 then redis.call('PEXPIRE', key.limiter(name), LIMITER_TTL_MS) end
end

-- Gives the time at which to look again, or nil when nobody is left.
local function call_waiters(name)
  expire_passes(name)
  for _ = 1, 200 do
    local entry = redis.call('ZRANGE', key.line(name), 0, 0)[1]
    if not entry then return nil end
    local row = redis.call('HMGET', key.step(entry), 'line', 'line_cost', 'state')
    if row[1] == name then
      local cost, next_at = tonumber(row[2]), limiter_number(name, 'next_at')
      if next_at > now then return math.ceil(next_at) end
      if not fits(name, cost, true) then
        return tonumber(redis.call('ZRANGE', key.passes(name), 0, 0, 'WITHSCORES')[2] or now + LEASE_MS)
      end
      -- Only as long as a lease, so that a waiter whose queue nobody serves does not hold up the rest.
      if limiter_number(name, 'most') > 0 then issue_pass(name, 'turn:' .. entry, cost, LEASE_MS) end
      space_out(name, cost, now - next_at <= REAPER_LATENESS_MS and next_at or now)
      redis.call('HSET', key.step(entry), 'called', 1)
      if row[3] == 'waiting' then enqueue(string.match(entry, '^([^|]*)|(.*)$')) end
    end
    redis.call('ZREM', key.line(name), entry)
  end
  return now
end

local function serve_lines()
  for _, name in ipairs(redis.call('ZRANGEBYSCORE', key.lines_due, '-inf', now, 'LIMIT', 0, 50)) do
    local again = call_waiters(name)
    if again then redis.call('ZADD', key.lines_due, again, name) else redis.call('ZREM', key.lines_due, name) end
  end
end

local function admits(limiter, cost, ticket, called_by)
  local name = limiter.name
  if limiter.most then
    redis.call('HSET', key.limiter(name), 'most', limiter.most, 'unit_ms', (limiter.window_ms or 0) / limiter.most)
    redis.call('PEXPIRE', key.limiter(name), LIMITER_TTL_MS)
    expire_passes(name)
  elseif limiter_number(name, called_by == name and 'closed_until' or 'next_at') > now then
    return false
  end
  if called_by ~= name and redis.call('ZCOUNT', key.line(name), '-inf', '(' .. ticket) > 0 then return false end
  -- A step that was called overlooks promises, or two could each wait for the room kept for the other.
  return fits(name, cost, not called_by)
end

local function join_line(run, step, limiter, cost, ticket, worked_ms)
  park(run, step, LINE_RECHECK_MS, worked_ms)
  redis.call('HSET', step_key(run, step), 'line', limiter.name, 'line_cost', cost, 'ticket', ticket)
  redis.call('ZADD', key.line(limiter.name), ticket, member(run, step))
  emit(run, 'step.waiting', {step = step, reason = 'rate_limited', message = limiter.message})
  stir(limiter.name)
end

-- Counts against all of the limiters or none. Gives the passes for `close_passes`, or nil after parking the step.
local function pass_limiters(run, step, id, limiters, tokens, worked_ms)
  local row = redis.call('HMGET', step_key(run, step), 'line', 'ticket', 'called')
  local ticket, called_by, to_close = row[2] or stamp, row[3] and row[1], {}
  local function cost_at(limiter) return limiter.counts == 'tokens' and tokens or 1 end

  for _, limiter in ipairs(limiters) do
    if not admits(limiter, cost_at(limiter), ticket, called_by) then
      join_line(run, step, limiter, cost_at(limiter), ticket, worked_ms)
      serve_lines()
      return nil
    end
  end
  for _, limiter in ipairs(limiters) do
    local name = limiter.name
    if limiter.most then
      issue_pass(name, id, cost_at(limiter), limiter.window_ms or LIMITER_TTL_MS)
      if limiter.counts == 'tokens' or not limiter.window_ms then to_close[name] = limiter.counts end
    elseif called_by ~= name and limiter_number(name, 'unit_ms') > 0 then
      space_out(name, 1, now)
    end
  end
  if row[1] then
    leave_line(member(run, step))
    serve_lines()
  end
  return to_close
end

-- After a 429 nobody calls for `pause_ms`, and then calls are spaced out. Each further 429 doubles the gap,
-- except from calls that were already in flight.
local function slow_down(name, pause_ms, call_ms)
  local LEAST_GAP_MS, WIDEST_GAP_MS, REMEMBERED_MS = 100, 5000, 300000
  if now - call_ms >= limiter_number(name, 'slowed_at') then
    local gap = math.min(2 * limiter_number(name, 'unit_ms'), pause_ms, WIDEST_GAP_MS)
    redis.call('HSET', key.limiter(name), 'unit_ms', math.max(gap, LEAST_GAP_MS), 'slowed_at', now)
  end
  local closed_until = math.max(now + pause_ms, limiter_number(name, 'closed_until'))
  redis.call('HSET', key.limiter(name), 'closed_until', closed_until,
    'next_at', math.max(closed_until, limiter_number(name, 'next_at')))
  redis.call('PEXPIRE', key.limiter(name), REMEMBERED_MS)
end

-- Each answer to a call made since then narrows the gap, until there is none.
local function speed_up(name, call_ms)
  local gap = limiter_number(name, 'unit_ms')
  if gap == 0 or now - call_ms < limiter_number(name, 'closed_until') then return end
  if gap < 5 then redis.call('DEL', key.limiter(name)) else redis.call('HSET', key.limiter(name), 'unit_ms', gap * 0.9) end
end
