-- Sends steps' task messages, so that runs take turns.
--
-- A run tree has at most WINDOW unclaimed task messages in a queue, so another run's is never far from the
-- front. Its other steps wait in its backlog, and each claim sends the next. Steps that are running do not count,
-- so a lone run still fills any fleet.
-- The window and the backlog are grouped by queue. A step is `<queue>\0<entry>` in the window, and
-- `<queue>\0<rank><entry>` in the backlog, where the rank has RANK_DIGITS digits.
local WINDOW = 64
local RANK_DIGITS = 13
local BACKLOG_RECHECK_MS = 60000
local MOST_COPIES = 16

-- Gives the root of the step's tree, and the step's queue.
local function window_of(entry)
  local queue = redis.call('HGET', key.step(entry), 'queue')
  return run_field(run_of(entry), 'root'), queue
end

-- Gives whether the step had been put in the backlog.
local function leave_backlog(root, entry)
  local place = redis.call('HGET', key.step(entry), 'backlog')
  if not place then return false end
  redis.call('ZREM', key.backlog(root), place)
  redis.call('HDEL', key.step(entry), 'backlog')
  return true
end

-- Makes the step `queued`, and puts its task message in the outbox.
local function send(root, queue, entry)
  leave_backlog(root, entry)
  redis.call('ZADD', key.window(root), 0, queue .. '\0' .. entry)
  redis.call('HSET', key.step(entry), 'state', 'queued', 'published', now)
  redis.call('HINCRBY', key.step(entry), 'sends', 1)
  redis.call('ZADD', key.due, now + REPAIR_MS, entry)
  -- An older worker drops the task message of a run that it cannot read. With a copy for each of them, one reaches
  -- a worker that can.
  local older_workers = tonumber(redis.call('HGET', key.reaper, 'older_workers') or 0)
  local copies = 1 + math.min(older_workers, MOST_COPIES)
  for _ = 1, copies do
    outbox[#outbox + 1] = redis.call('HGET', key.step(entry), 'message')
  end
end

-- Sends the step if it has a place in the window, or if one is free. Otherwise it waits in the backlog.
local function send_or_hold(entry)
  local root, queue = window_of(entry)
  local has_place = redis.call('ZSCORE', key.window(root), queue .. '\0' .. entry)
  if has_place or redis.call('ZLEXCOUNT', key.window(root), group_bounds(queue)) < WINDOW then
    return send(root, queue, entry)
  end
  if redis.call('HEXISTS', key.step(entry), 'backlog') == 0 then
    -- Steps that have begun go first: budget or a limiter's turn may be kept for them.
    local never_sent = 1 - redis.call('HEXISTS', key.step(entry), 'sends')
    local number = redis.call('HINCRBY', key.run(root), 'held', 1)
    local rank = string.format('%d%012d', never_sent, number)
    local place = queue .. '\0' .. rank .. entry
    redis.call('ZADD', key.backlog(root), 0, place)
    redis.call('HSET', key.step(entry), 'backlog', place)
  end
  redis.call('HSET', key.step(entry), 'state', 'waiting')
  redis.call('ZADD', key.due, now + BACKLOG_RECHECK_MS, entry)
end

-- Gives the step's place in the window to the first step of the backlog. If that one's run is stopping, it is only
-- dropped from the backlog. It is soon settled, and hands the free place on in the same way.
local function leave_window(entry)
  local root, queue = window_of(entry)
  if not queue then return end
  local prefix = queue .. '\0'
  local from, to = group_bounds(queue)
  local was_held = leave_backlog(root, entry)
  local had_place = redis.call('ZREM', key.window(root), prefix .. entry) == 1
  local is_place_free = had_place or (was_held and redis.call('ZLEXCOUNT', key.window(root), from, to) < WINDOW)
  if not is_place_free then return end
  local place = redis.call('ZRANGEBYLEX', key.backlog(root), from, to, 'LIMIT', 0, 1)[1]
  if not place then return end
  local following = string.sub(place, #prefix + RANK_DIGITS + 1)
  redis.call('ZREM', key.backlog(root), place)
  if not run_field(run_of(following), 'stopping') then send(root, queue, following) end
end

-- A queue has a list for each priority, which we call a lane. Workers empty the lanes in this order.
local PRIORITIES = {'high', 'normal', 'low'}

local function lane_name(queue, priority)
  if priority == 'normal' then return queue end
  return queue .. '|' .. priority
end

local function priority_of(run)
  return run_field(run_field(run, 'root'), 'priority') or 'normal'
end

-- The latest time at which a task message was published that has since been claimed from this lane.
local function claimed_up_to(lane)
  return tonumber(redis.call('HGET', key.claimed, lane) or 0)
end

-- Notes what a claim shows: how far its own lane has been read, and that the lanes above it had nothing older.
local function note_claimed(run, queue, published)
  for _, priority in ipairs(PRIORITIES) do
    local lane = lane_name(queue, priority)
    if published > claimed_up_to(lane) then redis.call('HSET', key.claimed, lane, published) end
    if priority == priority_of(run) then return end
  end
end
