-- Needs `ledger` and `limiters`. The fleet's one view of whether a model at an address takes calls. It lies in that model's limiter:
--   down_since          set while it is down, with the `reason` and `cause` that waiting steps are given
--   probed:<root run>   that tree has had its probe in the outage which began at this time
--   cuts                set while it fails by cutting connections, and so may be billing each probe
--   charged:<root run>  that tree has been charged for a cut in the outage which began at this time
--   probe_ms            while it is down, its line lets one call through this often; that call is the probe
--   closed_until        no call is sent before this
--   named_until         the part of that which the provider asked for, and which no answer shortens
--   unit_ms             the gap between calls once it is back, which each answer narrows
-- `health` is what `store.throttles.Health` holds. `sent_at` is when the call was admitted.
local LEAST_GAP_MS, LEAST_PROBE_MS, WIDEST_GAP_MS = 100, 10, 5000
local OUTAGE_REMEMBERED_MS, ADDRESS_REMEMBERED_MS = 300000, 30 * 86400000
local HOUR_MICROSECONDS = 3600 * 1e6

local function down_since(name)
  return tonumber(redis.call('HGET', key.limiter(name), 'down_since'))
end

local function close_until(name, time)
  local closed_until = math.max(time, limiter_number(name, 'closed_until'))
  redis.call('HSET', key.limiter(name), 'closed_until', closed_until,
    'next_at', math.max(closed_until, limiter_number(name, 'next_at')))
  redis.call('PEXPIRE', key.limiter(name), closed_until - now + OUTAGE_REMEMBERED_MS)
end

local function note_answer(health, sent_at)
  local name, address = health.limiter, key.address(health.address)
  redis.call('HSET', address, name, math.max(sent_at, redis.call('HGET', address, name) or 0))
  local since, gap, closed_until, named_until =
    unpack(redis.call('HMGET', key.limiter(name), 'down_since', 'unit_ms', 'closed_until', 'named_until'))
  if not gap then return end
  if since and sent_at > tonumber(since) then
    redis.call('HDEL', key.limiter(name), 'down_since', 'reason', 'cause', 'probe_ms', 'cuts')
    redis.call('HSET', key.limiter(name), 'closed_until', named_until or 0, 'next_at', math.max(now, named_until or 0))
    stir(name)
  elseif not since and sent_at >= tonumber(closed_until or 0) then
    if tonumber(gap) < 5 and tonumber(named_until or 0) <= now then
      redis.call('DEL', key.limiter(name))
    else
      redis.call('HSET', key.limiter(name), 'unit_ms', gap * 0.9)
    end
  end
end

-- True the first time that a tree asks in an outage. Its step then goes to the front of the line, so that one
-- run's many bad requests cannot make a model that works look down to all other runs.
local function claim_probe(name, run, since)
  local probed = 'probed:' .. field(run, 'root')
  if tonumber(redis.call('HGET', key.limiter(name), probed)) == since then return false end
  redis.call('HSET', key.limiter(name), probed, since)
  return true
end

local function note_down(health, sent_at)
  local name = health.limiter
  local probe_ms = math.min(2 * limiter_number(name, 'probe_ms'), WIDEST_GAP_MS)
  if not down_since(name) then
    probe_ms = math.min(math.max(health.first_probe_ms, LEAST_PROBE_MS), WIDEST_GAP_MS)
    -- A provider that throttles again was asked too fast after the last time.
    local gap = limiter_number(name, 'unit_ms') * (health.throttled and 2 or 1)
    gap = math.min(gap, math.max(probe_ms, health.named_ms), WIDEST_GAP_MS)
    redis.call('HSET', key.limiter(name), 'down_since', now, 'unit_ms', math.max(gap, LEAST_GAP_MS))
  elseif sent_at < limiter_number(name, 'slowed_at') then
    return  -- It was in flight when the last probe failed, so it is no news.
  end
  redis.call('HSET', key.limiter(name), 'probe_ms', probe_ms, 'slowed_at', now, 'cause', health.cause,
    'reason', health.throttled and 'rate_limited' or 'outage')
  if health.is_cut then redis.call('HSET', key.limiter(name), 'cuts', 1) end
  close_until(name, now + probe_ms)
end

local function charged_field(run)
  return 'charged:' .. field(run, 'root')
end

-- True if a call that failed at once is not charged, so that charges do not pile up in an outage.
-- A provider that answers with an error has said that it did no work. One that cuts the connection may have read the
-- prompt, so a tree pays for the calls that it had in flight, or else for its first probe.
local function is_free_blip(run, health, sent_at)
  local since = down_since(health.limiter)
  if not (health.is_blip and since) then return false end
  if not health.is_cut then return true end
  local charged_in = tonumber(redis.call('HGET', key.limiter(health.limiter), charged_field(run)))
  return charged_in == since and sent_at > since
end

-- An error is the request's own if the model has answered a call sent after the request first failed, and nobody
-- else has found it down since.
local function is_own_error(health)
  local answered_at = tonumber(redis.call('HGET', key.address(health.address), health.limiter) or 0)
  return health.failing_since and answered_at > health.failing_since and not down_since(health.limiter)
end

-- Takes in how a call ended. True if it met an outage.
local function note_health(run, health, sent_at)
  local address = key.address(health.address)
  if health.reached then redis.call('HSET', address, 'reached', 1) end
  local is_known = redis.call('PEXPIRE', address, ADDRESS_REMEMBERED_MS) == 1
  if health.state == 'up' then note_answer(health, sent_at) end
  if health.state ~= 'unavailable' or not is_known then return false end

  local is_outage = not is_own_error(health)
  if is_outage then
    note_down(health, sent_at)
    local since = down_since(health.limiter)
    claim_probe(health.limiter, run, since)
    if health.is_cut then redis.call('HSET', key.limiter(health.limiter), charged_field(run), since) end
  end
  if health.named_ms > 0 then
    local named_until = math.max(now + health.named_ms, limiter_number(health.limiter, 'named_until'))
    redis.call('HSET', key.limiter(health.limiter), 'named_until', named_until)
    close_until(health.limiter, named_until)
  end
  return is_outage
end

-- Where a step stands in the line of a provider that is down, or nil to stand by its age. Tickets are in microseconds.
local function ticket_in_outage(run, name, since, amounts)
  if claim_probe(name, run, since) then return now end  -- In milliseconds, so it comes before all others.
  if redis.call('HEXISTS', key.limiter(name), 'cuts') == 0 then return nil end
  -- Further probes may be billed though they are not charged, so they fall to the runs that are furthest from a cap.
  local share_of_budget = 0
  for resource, amount in pairs(amounts) do
    local free = balance(run, resource)
    share_of_budget = math.max(share_of_budget, amount / math.max(free, 1))
  end
  return math.floor(stamp + share_of_budget * HOUR_MICROSECONDS)
end

-- Puts the step in the provider's line, unless that would delay it for longer than its patience.
-- `terms` is what `store.throttles.Terms` holds. Gives the script's reply: waiting, staying, or {gave_up, named_ms}.
local function wait_for_provider(run, step, limiter, model, amounts, terms, worked_ms)
  local name = limiter.name
  local since = down_since(name)
  local reason, cause = unpack(redis.call('HMGET', key.limiter(name), 'reason', 'cause'))
  redis.call('HSETNX', step_key(run, step), 'delayed:' .. name, now)
  local delayed_since = tonumber(redis.call('HGET', step_key(run, step), 'delayed:' .. name))
  -- A line that moves is no outage, however long it is.
  local gives_up_at = math.max(delayed_since, since or now) + terms.patience_ms
  local named_until = limiter_number(name, 'named_until')
  if (since and now >= gives_up_at) or named_until > gives_up_at then
    leave_line(member(run, step))
    end_stay(run, step)
    return {gave_up = cause or limiter.message, named_ms = math.max(0, named_until - now)}
  end
  return join_line(run, step, limiter, 0, {
    ticket = since and ticket_in_outage(run, name, since, amounts),
    reason = reason or 'rate_limited',
    details = since and cjson.encode({model = model}),
    message = since and cause .. ' The step goes on when it answers again.' or limiter.message,
    worked_ms = worked_ms,
    stay = terms.stays or (terms.stay_ms > 0 and limiter_number(name, 'next_at') - now <= terms.stay_ms),
    recheck_ms = math.max(gives_up_at - now, WIDEST_GAP_MS / 10),
  })
end

-- The journal field that tells why the run's tree sends nothing more to an account. A `retry` leaves it behind.
local function account_stop(run, account)
  local root = field(run, 'root')
  return key.journal(root), 'stopped|' .. (field(root, 'opening') or 0) .. '|' .. account
end
