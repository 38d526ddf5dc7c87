-- A run's account. For each capped resource, total = free + reserved + committed, because `free` is never
-- stored: it is what the other three leave. Amounts are tables of resource to integer.
-- reserve, commit and release act once for each reservation id, in whatever order they arrive.

-- Free and reserved amounts. A resource with no cap is free without end.
local function balance(run, resource)
  local row = redis.call('HMGET', key.ledger(run),
    resource .. '.total', resource .. '.reserved', resource .. '.committed')
  if not row[1] then return math.huge, 0 end
  local reserved = tonumber(row[2] or 0)
  return row[1] - reserved - (row[3] or 0), reserved
end

local function book(run, column, amounts, sign)
  for resource, amount in pairs(amounts) do
    if amount ~= 0 then
      redis.call('HINCRBY', key.ledger(run), resource .. '.' .. column, sign * amount)
    end
  end
end

-- A call counts against its tenant's account of the day on which it was reserved.
local function book_for_tenant(hold, column, amounts, sign)
  if not (hold and hold.account) then return end
  for resource, amount in pairs(amounts) do
    if amount ~= 0 then redis.call('HINCRBY', key.tenant_day(hold.account), resource .. '.' .. column, sign * amount) end
  end
  redis.call('EXPIRE', key.tenant_day(hold.account), 2 * 86400)
end

local function set_caps(run, caps)
  for resource, total in pairs(caps) do
    redis.call('HSET', key.ledger(run), resource .. '.total', total)
  end
end

-- The open reservation, if any, and whether the id has been seen at all.
local function find_hold(run, id)
  local stored = redis.call('HGET', key.holds(run), id)
  if not stored then return nil, false end
  if stored == 'closed' then return nil, true end
  return cjson.decode(stored), true
end

-- `hold.amounts` must fit; the caller has checked, in this same script.
local function reserve(run, id, hold)
  if redis.call('HSETNX', key.holds(run), id, cjson.encode(hold)) == 1 then
    book(run, 'reserved', hold.amounts, 1)
    book_for_tenant(hold, 'reserved', hold.amounts, 1)
  end
end

-- Books what was really spent, even above the reservation. False if the id was closed before.
local function commit(run, id, spent)
  local hold, seen = find_hold(run, id)
  if seen and not hold then return false end
  redis.call('HSET', key.holds(run), id, 'closed')
  if hold then book(run, 'reserved', hold.amounts, -1) end
  book(run, 'committed', spent, 1)
  book_for_tenant(hold, 'reserved', hold and hold.amounts, -1)
  book_for_tenant(hold, 'committed', spent, 1)
  return true
end

local function release(run, id)
  return commit(run, id, {})
end
