-- Takes the leases of processes that have died. Needs `steps`, and builds on `lifelines`.
--
-- The cost of a look is by the number of processes that hold leases. The fleet's reapers share the looks.
local LOOK_EVERY_MS = 200
-- A lifeline must be closed this long, so that a living process has time to open it again or to renew its leases.
local CLOSED_FOR_MS = 2200
-- A longer time between two looks does not count, since Redis may have been answering nobody.
local LONGEST_LOOK_GAP_MS = 500
-- Heartbeats are at most a second apart.
local STALLED_AFTER_MS = 2000
local MOST_TAKEN = 100

-- Gives the lifeline and the entry of the first tie from this bound on, or nil.
local function first_tie(from)
  local tie = redis.call('ZRANGEBYLEX', key.tied, from, '+', 'LIMIT', 0, 1)[1]
  if tie then return string.match(tie, '^(%Z*)%z(.*)$') end
end

local function has_missed_heartbeats(entry)
  local lease_ends = tonumber(redis.call('ZSCORE', key.due, entry) or 0)
  return now - (lease_ends - LEASE_MS) > STALLED_AFTER_MS
end

-- Takes up to `most` leases of a dead process, and gives how many ties that has ended.
local function take_leases_of(lifeline, most)
  local from, to = group_bounds(lifeline)
  local ties = redis.call('ZRANGEBYLEX', key.tied, from, to, 'LIMIT', 0, most)
  for _, tie in ipairs(ties) do
    redis.call('ZREM', key.tied, tie)
    local run, step = split_entry(string.sub(tie, #lifeline + 2))
    if step_field(run, step, 'lifeline') == lifeline and not is_newer(run) then lose_lease(run, step) end
  end
  return #ties
end

-- Looks at each lifeline that has ties. Gives true if there is more to take at once.
-- `witness` is the reaper's own lifeline. While that is closed too, the fault is likely on the way to Redis.
local function take_from_the_dead(witness)
  local lifeline, entry = first_tie('-')
  if not lifeline or not witness or not is_lifeline_open(witness) then return false end
  local looked_at, closed_json = unpack(redis.call('HMGET', key.reaper, 'looked', 'closed'))
  local gap_ms = now - tonumber(looked_at or 0)
  if gap_ms >= 0 and gap_ms < LOOK_EVERY_MS then return false end

  -- By lifeline: for how many milliseconds it has been seen closed.
  local closed_before, closed = cjson.decode(closed_json or '{}'), {}
  local counted_ms = math.max(0, math.min(gap_ms, LONGEST_LOOK_GAP_MS))
  local room = MOST_TAKEN
  while lifeline do
    local from, to = group_bounds(lifeline)
    if not is_lifeline_open(lifeline) then
      closed[lifeline] = closed_before[lifeline] and closed_before[lifeline] + counted_ms or 0
      if closed[lifeline] >= CLOSED_FOR_MS and room > 0 then room = room - take_leases_of(lifeline, room) end
    elseif has_missed_heartbeats(entry) then
      -- It is frozen, busy or cut off. If its connection is now reset, it cannot open another.
      redis.call('ZREMRANGEBYLEX', key.tied, from, to)
    end
    lifeline, entry = first_tie(to)
  end
  local has_more = room == 0
  redis.call('HSET', key.reaper, 'looked', has_more and now - LOOK_EVERY_MS or now, 'closed', cjson.encode(closed))
  return has_more
end
