-- A wakeup is a named payload for a run tree. It is kept until one step takes it, oldest first. Needs `steps`.
--
-- The tree's hash of wakeups, where a *slot* is `<number>|<name>`:
--   sent|<name>, taken|<name>   how many of that name have been delivered, and how many taken
--   <slot>                      the payload, until it is taken
--   at|<slot>                   when a signal came
--   kept|<slot>                 a copy of an instruction to a spawned agent, for that agent's later generations
--   seen|<opening>|<id>         the request that delivered the signal with this id
local FOREVER_MS = 10 * 365 * 86400 * 1000

-- Lists the step as one to wake when a wakeup of this name is delivered. The caller parks it, unless it
-- asks in place.
local function sleep_on(run, step, name)
  stop_asking_in_place(run, step)
  local sleeper = name .. '\0' .. entry_of(run, step)
  redis.call('ZADD', key.sleepers(run_field(run, 'root')), 0, sleeper)
  redis.call('HSET', step_key(run, step), 'sleeper', sleeper)
end

-- Wakes every step that sleeps on the name, or with `after`, those that follow this sleeper. Each runs again, and
-- looks for itself. Of a crowd it wakes a batch, and the reaper goes on from there.
local function rouse(root, name, after)
  local from, to = group_bounds(name)
  if after then from = '(' .. after end
  local prefix = name .. '\0'
  local sleepers = redis.call('ZRANGEBYLEX', key.sleepers(root), from, to, 'LIMIT', 0, MOST_WOKEN)
  for _, sleeper in ipairs(sleepers) do
    local run, step = split_entry(string.sub(sleeper, #prefix + 1))
    if step_field(run, step, 'state') == 'waiting' then
      emit(run, 'step.woken', {step = step})
      enqueue(run, step)
    end
    redis.call('ZREM', key.sleepers(root), sleeper)
  end
  if #sleepers == MOST_WOKEN then redis.call('HSET', key.rousing, entry_of(root, name), sleepers[MOST_WOKEN]) end
end

-- Wakes the next batch of a crowd that `rouse` has begun on, and gives whether there was one.
local function go_on_rousing()
  local crowd, after = unpack(redis.call('HRANDFIELD', key.rousing, 1, 'WITHVALUES'))
  if not crowd then return false end
  local root, name = split_entry(crowd)
  if is_newer(root) then return false end
  redis.call('HDEL', key.rousing, crowd)
  rouse(root, name, after)
  return true
end

-- Stores a wakeup, and wakes the steps that sleep on its name. Gives its slot.
local function deliver(root, name, payload)
  local number = redis.call('HINCRBY', key.wakeups(root), 'sent|' .. name, 1)
  local slot = number .. '|' .. name
  redis.call('HSET', key.wakeups(root), slot, payload)
  rouse(root, name)
  return slot
end

-- How many wakeups of this name have been taken.
local function taken_count(root, name)
  return tonumber(redis.call('HGET', key.wakeups(root), 'taken|' .. name) or 0)
end

-- Takes the oldest wakeup of this name and gives its payload, or false if there is none.
-- A signal that came after `deadline` is left for a later wait, however late this one looks.
local function take_wakeup(root, name, deadline)
  local number = taken_count(root, name) + 1
  local slot = number .. '|' .. name
  local payload, came_at = unpack(redis.call('HMGET', key.wakeups(root), slot, 'at|' .. slot))
  if came_at and deadline and tonumber(came_at) > deadline then return false end
  if payload then
    redis.call('HDEL', key.wakeups(root), slot, 'at|' .. slot)
    redis.call('HSET', key.wakeups(root), 'taken|' .. name, number)
  end
  return payload
end
