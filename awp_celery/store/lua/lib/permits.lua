-- What counts against a limiter. A permit has a cost, and counts until it expires or is given back.
-- One for work that has begun counts as `used`. One that is kept for a waiter who has been called counts as
-- `promised`, and has the id `turn:<entry>`.
-- In what is stored, a permit is called a pass: `key.passes` has them by when they expire, and the limiter's hash
-- has each one's cost under `pass:<id>`.
local LIMITER_TTL_MS = 86400 * 1000

-- A number from the limiter's hash, or 0 if the field is not set.
local function limiter_number(name, what)
  return tonumber(redis.call('HGET', key.limiter(name), what) or 0)
end

-- The field of the limiter's hash in which this permit's cost is summed.
local function column_of(id)
  if string.sub(id, 1, 5) == 'turn:' then return 'promised' end
  return 'used'
end

-- Sets a permit's cost, or with 0 removes it. Gives the cost it had, or nil if there is no such permit.
local function reprice_permit(name, id, cost)
  local cost_field = 'pass:' .. id
  local before = redis.call('HGET', key.limiter(name), cost_field)
  if before then redis.call('HINCRBY', key.limiter(name), column_of(id), cost - before) end
  if before and cost > 0 then
    redis.call('HSET', key.limiter(name), cost_field, cost)
  else
    redis.call('HDEL', key.limiter(name), cost_field)
    redis.call('ZREM', key.passes(name), id)
  end
  return tonumber(before)
end

local function issue_permit(name, id, cost, lasts_ms)
  redis.call('HSETNX', key.limiter(name), 'pass:' .. id, 0)
  redis.call('ZADD', key.passes(name), now + lasts_ms, id)
  reprice_permit(name, id, cost)
  redis.call('PEXPIRE', key.limiter(name), LIMITER_TTL_MS)
  redis.call('PEXPIRE', key.passes(name), LIMITER_TTL_MS)
end

local function expire_permits(name)
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', key.passes(name), '-inf', now)) do
    reprice_permit(name, id, 0)
  end
end

-- Makes the limiter's line due to be looked at, since there may be room now.
local function stir_line(name)
  if redis.call('EXISTS', key.line(name)) == 1 then
    redis.call('ZADD', key.lines_due, 'LT', now, name)
  end
end

-- Takes a step out of the line that it stands in, if any, and frees the room that was kept for it.
local function leave_line(entry)
  local name = redis.call('HGET', key.step(entry), 'line')
  if not name then return end
  redis.call('HDEL', key.step(entry), 'line', 'line_cost', 'ticket', 'called')
  redis.call('ZREM', key.line(name), entry)
  reprice_permit(name, 'turn:' .. entry, 0)
  stir_line(name)
end

-- Closes the permits of a call that has ended, however that came about. Its place among the calls in flight is
-- free, and its tokens count as they were billed.
local function close_permits(hold, id, tokens)
  for name, counts in pairs(hold.passes or {}) do
    if counts == 'tokens' then
      local reserved = reprice_permit(name, id, tokens)
      if reserved then
        local unspent_ms = (reserved - tokens) * limiter_number(name, 'unit_ms')
        local next_at = math.floor(limiter_number(name, 'next_at') - unspent_ms)
        redis.call('HSET', key.limiter(name), 'next_at', next_at)
      end
    else
      reprice_permit(name, id, 0)
    end
    stir_line(name)
  end
end
