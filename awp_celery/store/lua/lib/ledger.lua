-- A run's account. For each capped resource, total = free + reserved + committed, because `free` is never
-- stored: it is what the other three leave. Amounts are tables of resource to integer.
-- reserve, commit and release act once for each reservation id, in whatever order they arrive.
-- A child run that has no ceiling for a resource *draws* it: whatever it reserves or spends is booked in its parent's
-- account too, at once, and so on up. Its hash names those resources under `draws`.
--
-- A *hold* is an open reservation: {amounts}. One for a model call also has `model`, `output_tokens` (as granted),
-- `passes` (the permits to close), `at` (when it was admitted) and `account`? (its tenant's, for that day).
local DRAWABLE = {'tokens', 'micro_usd', 'tool_calls'}
local CAP_NAMES = {tokens = 'max_total_tokens', micro_usd = 'max_cost_usd', tool_calls = 'max_tool_calls'}
local TENANT_ACCOUNT_TTL_SECONDS = 2 * 86400

-- The run whose account this one draws the resource from, if any.
local draws_and_parent_of = {}
local function lender_of(run, resource)
  if not draws_and_parent_of[run] then
    draws_and_parent_of[run] = redis.call('HMGET', key.run(run), 'draws', 'parent')
  end
  local draws, parent = unpack(draws_and_parent_of[run])
  if draws and string.find(draws, resource, 1, true) then return parent end
  return nil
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

-- Gives the free and the reserved amount in one account. A resource with no cap is free without end.
local function own_balance(run, resource)
  local total, reserved, committed = unpack(redis.call('HMGET', key.ledger(run),
    resource .. '.total', resource .. '.reserved', resource .. '.committed'))
  if not total then return math.huge, 0 end
  reserved = tonumber(reserved or 0)
  return total - reserved - (committed or 0), reserved
end

-- Gives the free and the reserved amount in the tightest of a run's accounts, and which account that is.
local function balance(run, resource)
  local least_free, its_reserved, tightest = math.huge, 0, run
  for _, account in ipairs(accounts_of(run, resource)) do
    local free, reserved = own_balance(account, resource)
    if free < least_free then least_free, its_reserved, tightest = free, reserved, account end
  end
  return least_free, its_reserved, tightest
end

-- Adds the amounts to a column (reserved or committed) in all of the run's accounts. A `sign` of -1 subtracts them.
local function book(run, column, amounts, sign)
  for resource, amount in pairs(amounts) do
    if amount ~= 0 then
      for _, account in ipairs(accounts_of(run, resource)) do
        redis.call('HINCRBY', key.ledger(account), resource .. '.' .. column, sign * amount)
      end
    end
  end
end

-- Notes that a cap of `account` has refused `run`. No new step starts in either, or in the runs between them.
local function mark_spent(run, account, resource, message)
  while true do
    if redis.call('HSETNX', key.run(run), 'spent', message) == 1 then
      redis.call('HSET', key.run(run), 'spent_resource', resource)
      if run ~= account then emit(run, 'run.starved', {message = message}) end
    end
    if run == account then return end
    run = run_field(run, 'parent')
  end
end

-- Why no new step of the run may start, if a cap of its own, or one that it draws on, is spent. Otherwise nil.
local function spent_cap(run)
  local above = run
  while above do
    local message, resource, parent = unpack(redis.call('HMGET', key.run(above), 'spent', 'spent_resource', 'parent'))
    if message then
      for _, account in ipairs(accounts_of(run, resource)) do
        if account == above then
          mark_spent(run, above, resource, message)
          return message
        end
      end
    end
    above = parent
  end
end

-- Does what `book` does, in the tenant's account of the day on which the call was reserved, if it has a tenant.
local function book_for_tenant(hold, column, amounts, sign)
  if not hold.account then return end
  local account = key.tenant_day(hold.account)
  for resource, amount in pairs(amounts) do
    if amount ~= 0 then redis.call('HINCRBY', account, resource .. '.' .. column, sign * amount) end
  end
  redis.call('EXPIRE', account, TENANT_ACCOUNT_TTL_SECONDS)
end

local function set_caps(run, caps)
  for resource, total in pairs(caps) do
    redis.call('HSET', key.ledger(run), resource .. '.total', total)
  end
end

-- Gives the open reservation with this id, if any, and whether the id has been seen at all.
local function find_hold(run, id)
  local stored = redis.call('HGET', key.holds(run), id)
  if not stored then return nil, false end
  if stored == 'closed' then return nil, true end
  return cjson.decode(stored), true
end

-- Keeps the run's `open_calls`, since its holds are too many to search: they include every closed one.
local function count_open_call(run, hold, change)
  if not hold.model then return end
  -- A call that an earlier release reserved was never counted.
  if redis.call('HINCRBY', key.run(run), 'open_calls', change) < 0 then
    redis.call('HDEL', key.run(run), 'open_calls')
  end
end

-- Opens a reservation. `hold.amounts` must fit: the caller has checked that, in this same script.
local function reserve(run, id, hold)
  if redis.call('HSETNX', key.holds(run), id, cjson.encode(hold)) == 1 then
    book(run, 'reserved', hold.amounts, 1)
    book_for_tenant(hold, 'reserved', hold.amounts, 1)
    count_open_call(run, hold, 1)
  end
end

-- Closes a reservation and books what was really spent, even above it. Gives false if the id was closed before.
local function commit(run, id, spent)
  local hold, seen = find_hold(run, id)
  if seen and not hold then return false end
  redis.call('HSET', key.holds(run), id, 'closed')
  if hold then book(run, 'reserved', hold.amounts, -1) end
  book(run, 'committed', spent, 1)
  if hold then
    book_for_tenant(hold, 'reserved', hold.amounts, -1)
    book_for_tenant(hold, 'committed', spent, 1)
    count_open_call(run, hold, -1)
  end
  return true
end

-- Closes a reservation with nothing spent.
local function release(run, id)
  return commit(run, id, {})
end
