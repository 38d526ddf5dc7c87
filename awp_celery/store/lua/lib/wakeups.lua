-- Needs `steps`. A wakeup is a named payload for a run tree. It is kept until one step takes it, oldest first.
local FOREVER_MS = 10 * 365 * 86400 * 1000

local function sleep_on(run, step, name)
  local sleeper = name .. '\0' .. member(run, step)
  redis.call('ZADD', key.sleepers(field(run, 'root')), 0, sleeper)
  redis.call('HSET', step_key(run, step), 'sleeper', sleeper)
end

-- Each step that sleeps on the name runs again, and looks for itself.
local function rouse(root, name)
  local from, to = '[' .. name .. '\0', '(' .. name .. '\1'
  for _, sleeper in ipairs(redis.call('ZRANGEBYLEX', key.sleepers(root), from, to)) do
    local run, step = string.match(string.sub(sleeper, #name + 2), '^([^|]*)|(.*)$')
    if redis.call('HGET', step_key(run, step), 'state') == 'waiting' then
      emit(run, 'step.woken', {step = step})
      enqueue(run, step)
    end
  end
  redis.call('ZREMRANGEBYLEX', key.sleepers(root), from, to)
end

local function deliver(root, name, payload)
  local number = redis.call('HINCRBY', key.wakeups(root), 'sent|' .. name, 1)
  redis.call('HSET', key.wakeups(root), number .. '|' .. name, payload)
  rouse(root, name)
  return number .. '|' .. name
end

-- A signal that came after `deadline` is left for a later wait, however late this one looks.
local function take_wakeup(root, name, deadline)
  local number = (redis.call('HGET', key.wakeups(root), 'taken|' .. name) or 0) + 1
  local entry = number .. '|' .. name
  local payload, came = unpack(redis.call('HMGET', key.wakeups(root), entry, 'at|' .. entry))
  if came and deadline and tonumber(came) > deadline then return false end
  if payload then
    redis.call('HDEL', key.wakeups(root), entry, 'at|' .. entry)
    redis.call('HSET', key.wakeups(root), 'taken|' .. name, number)
  end
  return payload
end
