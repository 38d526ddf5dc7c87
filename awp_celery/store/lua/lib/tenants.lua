-- A tenant's limits, which hold over all its run trees: how many steps run at one time, and what is spent in a
-- UTC day. TENANTS is the JSON of those limits, from this process's settings. Needs `ledger` and `window`.
local TENANT_RECHECK_MS = 30000
local TENANT_DAY_SECONDS = 86400
-- How many of the steps that wait for one budget or wakeup are looked at in one go.
local MOST_WOKEN = 200

-- `steps` defines this function. It is declared here because the two files call each other.
local enqueue

local function tenant_of(run)
  return run_field(run_field(run, 'root'), 'tenant')
end

-- The tenant's limit on `concurrency`, `tokens` or `micro_usd`, which is infinite if it has none.
local decoded_tenants
local function tenant_limit(tenant, what)
  decoded_tenants = decoded_tenants or cjson.decode(TENANTS)
  local limits = decoded_tenants[tenant] or decoded_tenants['*'] or {}
  return tonumber(limits[what]) or math.huge
end

-- The id of the tenant's account for today.
local function tenant_account(tenant)
  return tenant .. '|' .. math.floor(now / 1000 / TENANT_DAY_SECONDS)
end

-- Gives the free and the reserved amount of today's budget.
local function tenant_balance(tenant, resource)
  local total = tenant_limit(tenant, resource)
  if total == math.huge then return total, 0 end
  local account = key.tenant_day(tenant_account(tenant))
  local reserved, committed = unpack(redis.call('HMGET', account, resource .. '.reserved', resource .. '.committed'))
  reserved = tonumber(reserved or 0)
  return total - reserved - (committed or 0), reserved
end

-- Wakes, oldest first, the steps whose calls now fit in the tenant's budget. If nothing is in flight, the oldest
-- wakes anyway, to lower its output cap or be refused.
local function wake_tenant_waiters(tenant)
  local waiters = redis.call('ZRANGE', key.tenant_waiters(tenant), 0, MOST_WOKEN - 1)
  if #waiters == 0 then return end
  local tokens, tokens_reserved = tenant_balance(tenant, 'tokens')
  local micro_usd, usd_reserved = tenant_balance(tenant, 'micro_usd')
  local is_idle = tokens_reserved + usd_reserved == 0
  for _, entry in ipairs(waiters) do
    local state, need_tokens, need_micro_usd =
      unpack(redis.call('HMGET', key.step(entry), 'state', 'need_tokens', 'need_micro_usd'))
    if state == 'waiting' then
      tokens = tokens - need_tokens
      micro_usd = micro_usd - need_micro_usd
      local is_short = tokens < 0 or micro_usd < 0
      if is_short and not is_idle then return end
      is_idle = false
      enqueue(split_entry(entry))
    end
    redis.call('ZREM', key.tenant_waiters(tenant), entry)
  end
end

-- Counts the step among its tenant's running steps, and gives true. If the tenant has no slot free, this puts the
-- step in the tenant's line and gives false. There it keeps its place in its run's window, so a wide run does not
-- starve the tenant's other runs either.
local function take_tenant_slot(run, step)
  local tenant = tenant_of(run)
  if not tenant then return true end
  local entry = entry_of(run, step)
  if redis.call('SCARD', key.tenant_steps(tenant)) < tenant_limit(tenant, 'concurrency') then
    redis.call('SADD', key.tenant_steps(tenant), entry)
    redis.call('ZREM', key.tenant_line(tenant), entry)
    return true
  end
  local ranks = {high = 0, normal = 1, low = 2}
  local new_ticket = string.format('%d%013d', ranks[priority_of(run)], now)
  if redis.call('HSETNX', key.step(entry), 'tenant_ticket', new_ticket) == 1 then
    emit(run, 'step.waiting', {step = step, reason = 'tenant_limit',
      message = 'Tenant ' .. tenant .. ' runs as many steps as its concurrency allows.'})
  end
  local ticket = redis.call('HGET', key.step(entry), 'tenant_ticket')
  redis.call('ZADD', key.tenant_line(tenant), ticket, entry)
  redis.call('HSET', key.step(entry), 'state', 'waiting')
  redis.call('ZADD', key.due, now + TENANT_RECHECK_MS, entry)
  return false
end

-- Gives the step's slot to the next in its tenant's line. A step that was called from the line and never came
-- hands its turn on, like one that ran.
local function leave_tenant(run, step)
  local tenant = tenant_of(run)
  if not tenant then return end
  local entry = entry_of(run, step)
  local had_ticket = redis.call('HDEL', key.step(entry), 'tenant_ticket') == 1
  local was_in_line = redis.call('ZREM', key.tenant_line(tenant), entry) == 1
  local was_running = redis.call('SREM', key.tenant_steps(tenant), entry) == 1
  local was_called = had_ticket and not was_in_line
  if was_running or was_called then
    local following = redis.call('ZPOPMIN', key.tenant_line(tenant))[1]
    if following then enqueue(split_entry(following)) end
  end
  redis.call('ZREM', key.tenant_waiters(tenant), entry)
  wake_tenant_waiters(tenant)
end
