-- Needs `steps`. A limiter is {name, message, counts, most?, window_ms?}: at most `most` calls or tokens in any
-- window, or with no window, at one time. One with no `most` stands before a provider, and does nothing until
-- that refuses calls: see `outages`.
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
  redis.call('HSET', key.limiter(name), 'next_at', from + math.max(gap, limiter_number(name, 'probe_ms')))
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

local function cost_at(limiter, tokens)
  return limiter.counts == 'tokens' and tokens or 1
end

-- The step's ticket, which is its age in any line, and the limiter that has called it, if one has.
local function place_of(run, step)
  local line, ticket, called = unpack(redis.call('HMGET', step_key(run, step), 'line', 'ticket', 'called'))
  return ticket or stamp, called and line, line
end

-- The first of the limiters that has no room for the step now.
local function first_refusal(run, step, limiters, tokens)
  local ticket, called_by = place_of(run, step)
  for _, limiter in ipairs(limiters) do
    if not admits(limiter, cost_at(limiter, tokens), ticket, called_by) then return limiter end
  end
end

-- `wait` is {reason, message, worked_ms, details?, stay?, recheck_ms?, ticket?}.
-- Gives the script's reply: staying, or waiting (parked).
local function join_line(run, step, limiter, tokens, wait)
  local ticket, called_by, line = place_of(run, step)
  ticket = wait.ticket or ticket
  local event = {step = step, reason = wait.reason, message = wait.message, details = wait.details}
  if not wait.stay then
    park(run, step, math.min(wait.recheck_ms or LINE_RECHECK_MS, LINE_RECHECK_MS), wait.worked_ms)
    emit(run, 'step.waiting', event)
  else
    if called_by or line ~= limiter.name then leave_line(member(run, step)) end
    begin_stay(run, step, event)
  end
  redis.call('HSET', step_key(run, step), 'line', limiter.name, 'line_cost', cost_at(limiter, tokens), 'ticket', ticket)
  redis.call('ZADD', key.line(limiter.name), ticket, member(run, step))
  stir(limiter.name)
  serve_lines()
  return wait.stay and 'staying' or 'waiting'
end

local function wait_for_turn(run, step, limiter, tokens, worked_ms, stay)
  return join_line(run, step, limiter, tokens,
    {reason = 'rate_limited', message = limiter.message, worked_ms = worked_ms, stay = stay})
end

-- Counts against all of the limiters, none of which has refused. Gives the passes for `close_passes`.
local function take_passes(run, step, id, limiters, tokens)
  local _, called_by, line = place_of(run, step)
  local to_close = {}
  for _, limiter in ipairs(limiters) do
    local name = limiter.name
    if limiter.most then
      issue_pass(name, id, cost_at(limiter, tokens), limiter.window_ms or LIMITER_TTL_MS)
      if limiter.counts == 'tokens' or not limiter.window_ms then to_close[name] = limiter.counts end
    elseif called_by ~= name and limiter_number(name, 'unit_ms') > 0 then
      space_out(name, 1, now)
    end
  end
  if line then
    leave_line(member(run, step))
    serve_lines()
  end
  end_stay(run, step)
  return to_close
end
