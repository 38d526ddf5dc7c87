-- The fleet's one view of whether a model at an address takes calls. Needs `ledger` and `limiters`.
--
-- That view lies in the hash of the model's limiter:
--   down_since          set while it is down, with the `reason` and `cause` that waiting steps are given
--   probed:<root run>   that tree has had its probe in the outage which began at this time
--   cuts                set while it fails by cutting connections, and so may be billing each probe
--   charged:<root run>  that tree has been charged for a cut in the outage which began at this time
--   probe_ms            while it is down, its line lets one call through this often; that call is the probe
--   slowed_at           when `probe_ms` was last set
--   closed_until        no call is sent before this
--   named_until         the part of that which the provider asked for, and which no answer shortens
--   unit_ms             the gap between calls once it is back, which each answer narrows
-- `health` is what `store.throttles.Health` holds. `sent_at` is when the call was admitted.
local LEAST_GAP_MS = 100
local LEAST_PROBE_MS = 10
local WIDEST_GAP_MS = 5000
local LEAST_RECHECK_MS = 500
-- Each answer after an outage multiplies the gap by GAP_NARROWING. Below NEGLIGIBLE_GAP_MS the outage is forgotten.
local GAP_NARROWING = 0.9
local NEGLIGIBLE_GAP_MS = 5
local OUTAGE_REMEMBERED_MS = 300000
local ADDRESS_REMEMBERED_MS = 30 * 86400000
local HOUR_MICROSECONDS = 3600 * 1e6

-- When the model's outage began, or nil if it is not down.
local function down_since(name)
  return tonumber(redis.call('HGET', key.limiter(name), 'down_since'))
end

-- Lets no call be sent before `time`.
local function close_until(name, time)
  local closed_until = math.max(time, limiter_number(name, 'closed_until'))
  local next_at = math.max(closed_until, limiter_number(name, 'next_at'))
  redis.call('HSET', key.limiter(name), 'closed_until', closed_until, 'next_at', next_at)
  redis.call('PEXPIRE', key.limiter(name), closed_until - now + OUTAGE_REMEMBERED_MS)
end

-- When the latest call that the model has answered was sent, or 0 if it has answered none.
local function last_answered_call(health)
  return tonumber(redis.call('HGET', key.address(health.address), health.limiter) or 0)
end

-- Takes in an answer. If its call was sent during an outage, it ends that. After an outage it narrows the gap.
local function note_answer(health, sent_at)
  local name = health.limiter
  redis.call('HSET', key.address(health.address), name, math.max(sent_at, last_answered_call(health)))
  local since, gap_ms, closed_until, named_until =
    unpack(redis.call('HMGET', key.limiter(name), 'down_since', 'unit_ms', 'closed_until', 'named_until'))
  if not gap_ms then return end
  named_until = named_until or 0
  if since and sent_at > tonumber(since) then
    redis.call('HDEL', key.limiter(name), 'down_since', 'reason', 'cause', 'probe_ms', 'cuts')
    redis.call('HSET', key.limiter(name), 'closed_until', named_until, 'next_at', math.max(now, named_until))
    stir_line(name)
  elseif not since and sent_at >= tonumber(closed_until or 0) then
    if tonumber(gap_ms) < NEGLIGIBLE_GAP_MS and tonumber(named_until) <= now then
      redis.call('DEL', key.limiter(name))
    else
      redis.call('HSET', key.limiter(name), 'unit_ms', gap_ms * GAP_NARROWING)
    end
  end
end

-- Gives true the first time that a tree asks in an outage. Its step then goes to the front of the line, so that one
-- run's many bad requests cannot make a model that works look down to all other runs.
local function claim_probe(name, run, since)
  local probed = 'probed:' .. run_field(run, 'root')
  if tonumber(redis.call('HGET', key.limiter(name), probed)) == since then return false end
  redis.call('HSET', key.limiter(name), probed, since)
  return true
end

-- Takes in a call that found the model unavailable. It begins an outage, or doubles the time between probes.
local function note_down(health, sent_at)
  local name = health.limiter
  local probe_ms = math.min(2 * limiter_number(name, 'probe_ms'), WIDEST_GAP_MS)
  if not down_since(name) then
    probe_ms = math.min(math.max(health.first_probe_ms, LEAST_PROBE_MS), WIDEST_GAP_MS)
    local gap_ms = limiter_number(name, 'unit_ms')
    -- A provider that throttles again was asked too fast after the last time.
    if health.throttled then gap_ms = gap_ms * 2 end
    local first_wait_ms = math.max(probe_ms, health.named_ms)
    gap_ms = math.min(gap_ms, first_wait_ms, WIDEST_GAP_MS)
    redis.call('HSET', key.limiter(name), 'down_since', now, 'unit_ms', math.max(gap_ms, LEAST_GAP_MS))
  elseif sent_at < limiter_number(name, 'slowed_at') then
    -- The call was in flight when the last probe failed, so it is no news.
    return
  end
  local reason = health.throttled and 'rate_limited' or 'outage'
  redis.call('HSET', key.limiter(name), 'probe_ms', probe_ms, 'slowed_at', now, 'cause', health.cause, 'reason', reason)
  if health.is_cut then redis.call('HSET', key.limiter(name), 'cuts', 1) end
  close_until(name, now + probe_ms)
end

local function charged_field(run)
  return 'charged:' .. run_field(run, 'root')
end

-- Whether a call that failed at once goes uncharged, so that charges do not pile up in an outage.
-- A provider that answers with an error has said that it did no work. One that cuts the connection may have read the
-- prompt, so a tree pays for the calls that it had in flight, or else for its first probe.
local function is_free_blip(run, health, sent_at)
  if not health.is_blip then return false end
  local since = down_since(health.limiter)
  if not since then return false end
  if not health.is_cut then return true end
  local charged_in = tonumber(redis.call('HGET', key.limiter(health.limiter), charged_field(run)))
  return charged_in == since and sent_at > since
end

-- An error is the request's own if the model has answered a call sent after the request first failed, and nobody
-- else has found it down since.
local function is_own_error(health)
  local answered_at = last_answered_call(health)
  return health.failing_since and answered_at > health.failing_since and not down_since(health.limiter)
end

-- Takes in how a call ended, and gives whether it met an outage. An address that was never reached has no outages.
local function note_health(run, health, sent_at)
  local name = health.limiter
  local address = key.address(health.address)
  if health.reached then redis.call('HSET', address, 'reached', 1) end
  local is_known = redis.call('PEXPIRE', address, ADDRESS_REMEMBERED_MS) == 1
  if health.state == 'up' then note_answer(health, sent_at) end
  if health.state ~= 'unavailable' or not is_known then return false end

  local is_outage = not is_own_error(health)
  if is_outage then
    note_down(health, sent_at)
    local since = down_since(name)
    claim_probe(name, run, since)
    if health.is_cut then redis.call('HSET', key.limiter(name), charged_field(run), since) end
  end
  if health.named_ms > 0 then
    local named_until = math.max(now + health.named_ms, limiter_number(name, 'named_until'))
    redis.call('HSET', key.limiter(name), 'named_until', named_until)
    close_until(name, named_until)
  end
  return is_outage
end

-- Where a step stands in the line of a provider that is down, or nil to stand by its age.
local function ticket_in_outage(run, name, since, amounts)
  -- Tickets are in microseconds and `now` is in milliseconds, so this one comes before all others.
  if claim_probe(name, run, since) then return now end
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
-- `terms` is what `store.throttles.CallTerms` holds. Gives the script's reply: waiting, staying, or {gave_up, named_ms}.
local function wait_for_provider(run, step, limiter, model, amounts, terms, worked_ms)
  local name = limiter.name
  local since = down_since(name)
  local reason, cause = unpack(redis.call('HMGET', key.limiter(name), 'reason', 'cause'))
  redis.call('HSETNX', step_key(run, step), 'delayed:' .. name, now)
  local delayed_since = tonumber(step_field(run, step, 'delayed:' .. name))
  -- A line that moves is no outage, however long it is.
  local gives_up_at = math.max(delayed_since, since or now) + terms.patience_ms
  local named_until = limiter_number(name, 'named_until')
  local is_out_of_patience = since and now >= gives_up_at
  if is_out_of_patience or named_until > gives_up_at then
    leave_line(entry_of(run, step))
    end_stay(run, step)
    return {gave_up = cause or limiter.message, named_ms = math.max(0, named_until - now)}
  end

  local wait = {
    reason = reason or 'rate_limited',
    message = limiter.message,
    worked_ms = worked_ms,
    stay = terms.stays,
    recheck_ms = math.max(gives_up_at - now, LEAST_RECHECK_MS),
  }
  if since then
    wait.ticket = ticket_in_outage(run, name, since, amounts)
    wait.details = cjson.encode({model = model})
    wait.message = cause .. ' The step goes on when it answers again.'
  end
  if not wait.stay and terms.stay_ms > 0 then
    wait.stay = limiter_number(name, 'next_at') - now <= terms.stay_ms
  end
  return join_line(run, step, limiter, 0, wait)
end

-- Gives the key and the field that tell why the run's tree sends nothing more to an account with a provider.
-- The field is of one opening, so a `retry` leaves it behind.
local function account_stop(run, account)
  local root = run_field(run, 'root')
  local opening = run_field(root, 'opening') or 0
  return key.journal(root), 'stopped|' .. opening .. '|' .. account
end
