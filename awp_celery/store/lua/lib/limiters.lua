-- Rate limits, and the lines in which steps wait for them. Needs `steps`.
--
-- A limiter is {name, message, counts, most?, window_ms?}: at most `most` calls or tokens in any window, or with no
-- window, at one time. One with no `most` stands before a provider, and does nothing until that refuses calls:
-- see `outages`.
-- A step that does not fit is parked in the limiter's line. Waiters are called oldest first, spaced at the
-- limiter's rate, and their room is kept until they come.
--
-- The limiter's hash, besides what `outages` adds:
--   most             the limit
--   unit_ms          the time that one call or token takes at the limiter's rate
--   next_at          the next waiter is not called before this
--   used, promised   the sums of its permits' costs, which are under `pass:<id>`: see `permits`
local LINE_RECHECK_MS = 600000
local REAPER_LATENESS_MS = 250
-- One script serves at most so many lines, and so many waiters in each.
local MOST_LINES_SERVED = 50
local MOST_WAITERS_CALLED = 200

-- Whether the limiter has room for this cost. What is larger than the whole limit fits when it is alone.
local function fits(name, cost, counts_promises)
  local most = limiter_number(name, 'most')
  if most == 0 then return true end
  local taken = limiter_number(name, 'used')
  if counts_promises then taken = taken + limiter_number(name, 'promised') end
  return taken + math.min(cost, most) <= most
end

-- Puts off the next waiter until `from`, plus the time that this cost takes at the limiter's rate.
local function space_out(name, cost, from)
  local most = math.max(limiter_number(name, 'most'), 1)
  local paced_ms = math.min(cost, most) * limiter_number(name, 'unit_ms')
  local gap_ms = math.max(paced_ms, limiter_number(name, 'probe_ms'))
  redis.call('HSET', key.limiter(name), 'next_at', from + gap_ms)
  local never_expires = redis.call('PTTL', key.limiter(name)) < 0
  if never_expires then redis.call('PEXPIRE', key.limiter(name), LIMITER_TTL_MS) end
end

-- Calls the waiters whose turn has come. Gives the time at which to look again, or nil when nobody is left.
local function call_waiters(name)
  expire_permits(name)
  for _ = 1, MOST_WAITERS_CALLED do
    local entry = redis.call('ZRANGE', key.line(name), 0, 0)[1]
    if not entry then return nil end
    local line, line_cost, state = unpack(redis.call('HMGET', key.step(entry), 'line', 'line_cost', 'state'))
    if line == name then
      local cost = tonumber(line_cost)
      local next_at = limiter_number(name, 'next_at')
      if next_at > now then return math.ceil(next_at) end
      if not fits(name, cost, true) then
        local first_expiry = lowest_score(key.passes(name))
        return first_expiry or now + LEASE_MS
      end
      -- Room is kept only as long as a lease, so that a waiter whose queue nobody serves does not hold up the rest.
      if limiter_number(name, 'most') > 0 then issue_permit(name, 'turn:' .. entry, cost, LEASE_MS) end
      -- A turn counts from when it was due, so that a reaper that is a little late does not lower the rate.
      local turn_at = now
      if now - next_at <= REAPER_LATENESS_MS then turn_at = next_at end
      space_out(name, cost, turn_at)
      redis.call('HSET', key.step(entry), 'called', 1)
      if state == 'waiting' then enqueue(split_entry(entry)) end
    end
    redis.call('ZREM', key.line(name), entry)
  end
  return now
end

-- Calls waiters from each line that is due.
local function serve_lines()
  for _, name in ipairs(redis.call('ZRANGEBYSCORE', key.lines_due, '-inf', now, 'LIMIT', 0, MOST_LINES_SERVED)) do
    local again_at = call_waiters(name)
    if again_at then
      redis.call('ZADD', key.lines_due, again_at, name)
    else
      redis.call('ZREM', key.lines_due, name)
    end
  end
end

-- Whether the limiter lets a step through now. `called_by` is the limiter that has called the step, if one has.
local function admits(limiter, cost, ticket, called_by)
  local name = limiter.name
  -- Most calls meet only the limiter of a provider that has never refused one.
  if not limiter.most and redis.call('EXISTS', key.limiter(name), key.line(name)) == 0 then return true end
  local is_its_turn = called_by == name
  if limiter.most then
    local unit_ms = (limiter.window_ms or 0) / limiter.most
    redis.call('HSET', key.limiter(name), 'most', limiter.most, 'unit_ms', unit_ms)
    redis.call('PEXPIRE', key.limiter(name), LIMITER_TTL_MS)
    expire_permits(name)
  elseif is_its_turn then
    if limiter_number(name, 'closed_until') > now then return false end
  elseif limiter_number(name, 'next_at') > now then
    return false
  end
  if not is_its_turn then
    local waiters_ahead = redis.call('ZCOUNT', key.line(name), '-inf', '(' .. ticket)
    if waiters_ahead > 0 then return false end
  end
  -- A step that was called overlooks promises, or two could each wait for the room kept for the other.
  return fits(name, cost, not called_by)
end

-- What a call of so many tokens costs under this limiter.
local function cost_at(limiter, tokens)
  if limiter.counts == 'tokens' then return tokens end
  return 1
end

-- Gives the step's ticket, which is its age in any line; the limiter that has called it, if one has; and the
-- limiter in whose line it stands, if any.
local function place_of(run, step)
  local line, ticket, called = unpack(redis.call('HMGET', step_key(run, step), 'line', 'ticket', 'called'))
  local called_by = called and line
  return ticket or stamp, called_by, line
end

-- The first of the limiters that has no room for the step now, or nil if all have.
local function first_refusal(run, step, limiters, tokens)
  local ticket, called_by = place_of(run, step)
  for _, limiter in ipairs(limiters) do
    if not admits(limiter, cost_at(limiter, tokens), ticket, called_by) then return limiter end
  end
end

-- Puts the step in the limiter's line. `wait` is {reason, message, worked_ms, details?, stay?, recheck_ms?, ticket?}.
-- Gives the script's reply: staying, or waiting (the step is parked).
local function join_line(run, step, limiter, tokens, wait)
  local ticket, called_by, line = place_of(run, step)
  ticket = wait.ticket or ticket
  local event = {step = step, reason = wait.reason, message = wait.message, details = wait.details}
  if wait.stay then
    if called_by or line ~= limiter.name then leave_line(entry_of(run, step)) end
    begin_stay(run, step, event)
  else
    local recheck_ms = math.min(wait.recheck_ms or LINE_RECHECK_MS, LINE_RECHECK_MS)
    park(run, step, recheck_ms, wait.worked_ms)
    emit(run, 'step.waiting', event)
  end
  local cost = cost_at(limiter, tokens)
  redis.call('HSET', step_key(run, step), 'line', limiter.name, 'line_cost', cost, 'ticket', ticket)
  redis.call('ZADD', key.line(limiter.name), ticket, entry_of(run, step))
  stir_line(limiter.name)
  serve_lines()
  return wait.stay and 'staying' or 'waiting'
end

-- Joins the line of a limiter that has a `most`, and gives the script's reply.
local function wait_for_turn(run, step, limiter, tokens, worked_ms, stay)
  local wait = {reason = 'rate_limited', message = limiter.message, worked_ms = worked_ms, stay = stay}
  return join_line(run, step, limiter, tokens, wait)
end

-- Counts the step against all of the limiters, none of which has refused it. Gives the permits that
-- `close_permits` has to close, as the limiter's name to what it counts. The others just expire.
local function take_permits(run, step, id, limiters, tokens)
  local _, called_by, line = place_of(run, step)
  local to_close = {}
  for _, limiter in ipairs(limiters) do
    local name = limiter.name
    if limiter.most then
      issue_permit(name, id, cost_at(limiter, tokens), limiter.window_ms or LIMITER_TTL_MS)
      if limiter.counts == 'tokens' or not limiter.window_ms then to_close[name] = limiter.counts end
    elseif called_by ~= name and limiter_number(name, 'unit_ms') > 0 then
      space_out(name, 1, now)
    end
  end
  if line then
    leave_line(entry_of(run, step))
    serve_lines()
  end
  end_stay(run, step)
  return to_close
end
