-- What counts against a limiter. A pass has a cost and counts until it expires or is given back.
-- One for work that has begun counts as `used`; one kept for a waiter who has been called, as `promised`.
local LIMITER_TTL_MS = 86400 * 1000

local function limiter_number(name, what)
  return tonumber(redis.call('HGET', key.limiter(name), what) or 0)
end

local function column_of(id)
  return string.sub(id, 1, 5) == 'turn:' and 'promised' or 'used'
end

-- Sets a pass's cost, or with 0 removes it. Gives the cost it had, or nil if there is no such pass.
local function reprice_pass(name, id, cost)
  local before = redis.call('HGET', key.limiter(name), 'pass:' .. id)
  if before then redis.call('HINCRBY', key.limiter(name), column_of(id), cost - before) end
  if before and cost > 0 then
    redis.call('HSET', key.limiter(name), 'pass:' .. id, cost)
  else
    redis.call('HDEL', key.limiter(name), 'pass:' .. id)
    redis.call('ZREM', key.passes(name), id)
  end
  return tonumber(before)
end

local function issue_pass(name, id, cost, lasts_ms)
  redis.call('HSETNX', key.limiter(name), 'pass:' .. id, 0)
  redis.call('ZADD', key.passes(name), now + lasts_ms, id)
  reprice_pass(name, id, cost)
  redis.call('PEXPIRE', key.limiter(name), LIMITER_TTL_MS)
  redis.call('PEXPIRE', key.passes(name), LIMITER_TTL_MS)
end

local function expire_passes(name)
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', key.passes(name), '-inf', now)) do reprice_pass(name, id, 0) end
end

-- There may be room now, so the line is due to be looked at.
local function stir(name)
  if redis.call('EXISTS', key.line(name)) == 1 then redis.call('ZADD', key.lines_due, 'LT', now, name) end
end

-- `entry` is `run|step`.
local function leave_line(entry)
  local name = redis.call('HGET', key.step(entry), 'line')
  if not name then return end
  redis.call('HDEL', key.step(entry), 'line', 'line_cost', 'ticket', 'called')
  redis.call('ZREM', key.line(name), entry)
  reprice_pass(name, 'turn:' .. entry, 0)
  stir(name)
end

-- A call has ended, however that came about: its places are free, and its tokens count as they were billed.
local function close_passes(hold, id, tokens)
  for name, counts in pairs(hold.passes or {}) do
    local before = reprice_pass(name, id, counts == 'tokens' and tokens or 0)
    if before and counts == 'tokens' then
      local unspent_ms = (before - tokens) * limiter_number(name, 'unit_ms')
      redis.call('HSET', key.limiter(name), 'next_at', math.floor(limiter_number(name, 'next_at') - unspent_ms))
    end
    stir(name)
  end
end
