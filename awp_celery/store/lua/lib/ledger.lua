-- A run's account. For each capped resource, total = free + reserved + committed, because `free` is never
-- stored: it is what the other three leave. Amounts are tables of resource to integer.
-- reserve, commit and release act once for each reservation id, in whatever order they arrive.
-- A child run that has no ceiling for a resource *draws* it: whatever it reserves or spends is booked in its parent's
-- account too, at once, and so on up. Its hash names those resources under `draws`.
local DRAWABLE = {'tokens', 'micro_usd', 'tool_calls'}
local CAP_NAMES = {tokens = 'max_total_tokens', micro_usd = 'max_cost_usd', tool_calls = 'max_tool_calls'}
local drawing = {}

-- The run whose account this one draws the resource from, if any.
local function lender_of(run, resource)
  drawing[run] = drawing[run] or redis.call('HMGET', key.run(run), 'draws', 'parent')
  local draws, parent = unpack(drawing[run])
  return draws and string.find(draws, resource, 1, true) and parent
end

-- The accounts that a run's spending counts against, its own first.
local function accounts_of(run, resource)
  local accounts = {}
  while run do
    accounts[#accounts + 1] = run
    run = lender_of(run, resource)
  end
  return accounts
end

-- Free and reserved amounts in one account. A resource with no cap is free without end.
local function own_balance(run, resource)
  local row = redis.call('HMGET', key.ledger(run),
    resource .. '.total', resource .. '.reserved', resource .. '.committed')
  if not row[1] then return math.huge, 0 end
  local reserved = tonumber(row[2] or 0)
  return row[1] - reserved - (row[3] or 0), reserved
end

-- Free and reserved amounts in the tightest of a run's accounts, and which that is.
local function balance(run, resource)
  local least, its_reserved, tightest = math.huge, 0, run
  for _, account in ipairs(accounts_of(run, resource)) do
    local free, reserved = own_balance(account, resource)
    if free < least then least, its_reserved, tightest = free, reserved, account end
  end
  return least, its_reserved, tightest
end

local function book(run, column, amounts, sign)
  for resource, amount in pairs(amounts) do
    for _, account in ipairs(amount ~= 0 and accounts_of(run, resource) or {}) do
      redis.call('HINCRBY', key.ledger(account), resource .. '.' .. column, sign * amount)
    end
  end
end

-- A cap of `account` has refused `run`. No new step starts in either, or in the runs between them.
local function mark_spent(run, account, resource, message)
  while true do
    if redis.call('HSETNX', key.run(run), 'spent', message) == 1 then
      redis.call('HSET', key.run(run), 'spent_resource', resource)
      if run ~= account then emit(run, 'run.starved', {message = message}) end
    end
    if run == account then return end
    run = field(run, 'parent')
  end
end

-- Why no new step of the run may start, if a cap of its own, or one that it draws on, is spent.
local function spent_cap(run)
  local above = run
  while above do
    local message, resource, parent = unpack(redis.call('HMGET', key.run(above), 'spent', 'spent_resource', 'parent'))
    for _, account in ipairs(message and accounts_of(run, resource) or {}) do
      if account == above then
        mark_spent(run, above, resource, message)
        return message
      end
    end
    above = parent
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
