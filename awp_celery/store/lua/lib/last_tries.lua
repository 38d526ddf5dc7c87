-- The line of the steps that wait for a place for their last try. Needs `steps`.
--
-- Each queue has a line, since any worker of that queue may have a place. A step keeps its rank until it has one.
-- Only the first asks again often. The others are woken in turn, and their timers are a backstop.
local FIRST_ASKS_AFTER_MS = 5000
local OTHERS_ASK_AFTER_MS = 300000
local MOST_LOOKED_AT = 50

-- The entries at the front of the line. Those of steps that have ended, or got further, are removed from it.
local function front_of_line(queue)
  local front = {}
  for _, entry in ipairs(redis.call('ZRANGE', key.last_try_line(queue), 0, MOST_LOOKED_AT - 1)) do
    if tonumber(redis.call('HGET', key.step(entry), 'losses') or 0) >= LOSS_LIMIT - 1 then
      front[#front + 1] = entry
    else
      redis.call('ZREM', key.last_try_line(queue), entry)
    end
  end
  return front
end

-- Puts the step in the line, and gives how soon it is to ask again.
local function join_last_try_line(queue, entry)
  redis.call('ZADD', key.last_try_line(queue), 'NX', now, entry)
  redis.call('PEXPIRE', key.last_try_line(queue), 2 * OTHERS_ASK_AFTER_MS)
  local first = front_of_line(queue)[1] or entry
  return first == entry and FIRST_ASKS_AFTER_MS or OTHERS_ASK_AFTER_MS
end

local function wake_next_last_try(queue)
  for _, entry in ipairs(front_of_line(queue)) do
    local run, step = split_entry(entry)
    if step_field(run, step, 'state') == 'waiting' and not is_newer(run) then return enqueue(run, step) end
  end
end
