-- A run tree has at most WINDOW unclaimed messages in a queue, so another run's message is never far from the
-- front. Its other steps wait in its backlog, and each claim sends the next. Steps that are running do not count,
-- so a lone run still fills any fleet. `entry` is `run|step`.
local WINDOW, BACKLOG_RECHECK_MS, MOST_COPIES = 64, 60000, 16

-- The root, the step's name in the window, and the range of names that have its queue.
local function window_of(entry)
  local queue = redis.call('HGET', key.step(entry), 'queue')
  return field(string.match(entry, '^[^|]*'), 'root'), queue .. '\0', '[' .. queue .. '\0', '(' .. queue .. '\1'
end

local function leave_backlog(root, entry)
  local place = redis.call('HGET', key.step(entry), 'backlog')
  if not place then return end
  redis.call('ZREM', key.backlog(root), place)
  redis.call('HDEL', key.step(entry), 'backlog')
end

local function send(root, prefix, entry)
  leave_backlog(root, entry)
  redis.call('ZADD', key.window(root), 0, prefix .. entry)
  redis.call('HSET', key.step(entry), 'state', 'queued', 'published', now)
  redis.call('HINCRBY', key.step(entry), 'sends', 1)
  redis.call('ZADD', key.due, now + REPAIR_MS, entry)
  -- An older worker drops a message of a run that it cannot read. With a copy for each, one reaches a worker that can.
  local older_workers = math.min(tonumber(redis.call('HGET', key.reaper, 'older_workers') or 0), MOST_COPIES)
  for _ = 0, older_workers do outbox[#outbox + 1] = redis.call('HGET', key.step(entry), 'message') end
end

local function send_or_hold(entry)
  local root, prefix, from, to = window_of(entry)
  if redis.call('ZSCORE', key.window(root), prefix .. entry)
    or redis.call('ZLEXCOUNT', key.window(root), from, to) < WINDOW then
    return send(root, prefix, entry)
  end
  if redis.call('HEXISTS', key.step(entry), 'backlog') == 0 then
    -- Steps that have begun go first: budget or a limiter's turn may be kept for them.
    local fresh = 1 - redis.call('HEXISTS', key.step(entry), 'sends')
    local place = prefix .. string.format('%d%012d', fresh, redis.call('HINCRBY', key.run(root), 'held', 1)) .. entry
    redis.call('ZADD', key.backlog(root), 0, place)
    redis.call('HSET', key.step(entry), 'backlog', place)
  end
  redis.call('HSET', key.step(entry), 'state', 'waiting')
  redis.call('ZADD', key.due, now + BACKLOG_RECHECK_MS, entry)
end

local function leave_window(entry)
  if redis.call('EXISTS', key.step(entry)) == 0 then return end
  local root, prefix, from, to = window_of(entry)
  leave_backlog(root, entry)
  if redis.call('ZREM', key.window(root), prefix .. entry) == 0 then return end
  while true do
    local place = redis.call('ZRANGEBYLEX', key.backlog(root), from, to, 'LIMIT', 0, 1)[1]
    if not place then return end
    local following = string.sub(place, #prefix + 14)
    redis.call('ZREM', key.backlog(root), place)
    if not field(string.match(following, '^[^|]*'), 'stopping') then return send(root, prefix, following) end
  end
end

-- Workers empty a queue's lists in this order.
local PRIORITIES = {'high', 'normal', 'low'}

local function lane(queue, priority)
  return priority == 'normal' and queue or queue .. '|' .. priority
end

local function priority_of(run)
  return field(field(run, 'root'), 'priority') or 'normal'
end

-- A claim shows how far its own list has been read, and that the lists above it had nothing older.
local function note_claimed(run, queue, published)
  for _, priority in ipairs(PRIORITIES) do
    if published > tonumber(redis.call('HGET', key.claimed, lane(queue, priority)) or 0) then
      redis.call('HSET', key.claimed, lane(queue, priority), published)
    end
    if priority == priority_of(run) then return end
  end
end
