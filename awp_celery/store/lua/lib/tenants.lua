-- Needs `ledger` and `window`. A tenant's limits hold over all its run trees: steps that run at one time, and
-- what is spent in a UTC day. TENANTS is the JSON of this process's settings.
local TENANT_RECHECK_MS, TENANT_DAY_SECONDS = 30000, 86400
local enqueue  -- `steps` defines it

local function tenant_of(run)
  return field(field(run, 'root'), 'tenant')
end

local decoded_tenants
local function tenant_limit(tenant, what)
  decoded_tenants = decoded_tenants or cjson.decode(TENANTS)
  return tonumber((decoded_tenants[tenant] or decoded_tenants['*'] or {})[what]) or math.huge
end

local function tenant_account(tenant)
  return tenant .. '|' .. math.floor(now / 1000 / TENANT_DAY_SECONDS)
end

-- Free and reserved amounts of today's budget.
local function tenant_balance(tenant, resource)
  local total = tenant_limit(tenant, resource)
  if total == math.huge then return total, 0 end
  local row = redis.call('HMGET', key.tenant_day(tenant_account(tenant)), resource .. '.reserved', resource .. '.committed')
  return total - (row[1] or 0) - (row[2] or 0), tonumber(row[1] or 0)
end

-- As `wake_waiters` does for one run.
local function wake_tenant_waiters(tenant)
  local waiting = redis.call('ZRANGE', key.tenant_waiters(tenant), 0, 199)
  if #waiting == 0 then return end
  local tokens, tokens_reserved = tenant_balance(tenant, 'tokens')
  local micro_usd, usd_reserved = tenant_balance(tenant, 'micro_usd')
  local idle = tokens_reserved + usd_reserved == 0
  for _, entry in ipairs(waiting) do
    local row = redis.call('HMGET', key.step(entry), 'state', 'need_tokens', 'need_micro_usd')
    if row[1] == 'waiting' then
      tokens, micro_usd = tokens - row[2], micro_usd - row[3]
      if (tokens < 0 or micro_usd < 0) and not idle then return end
      idle = false
      enqueue(string.match(entry, '^([^|]*)|(.*)$'))
    end
    redis.call('ZREM', key.tenant_waiters(tenant), entry)
  end
end

-- False after putting the step in the tenant's line. There it keeps its place in its run's window, so a wide run
-- does not starve the tenant's other runs either.
local function take_tenant_slot(run, step)
  local tenant, entry = tenant_of(run), run .. '|' .. step
  if not tenant then return true end
  if redis.call('SCARD', key.tenant_steps(tenant)) < tenant_limit(tenant, 'concurrency') then
    redis.call('SADD', key.tenant_steps(tenant), entry)
    redis.call('ZREM', key.tenant_line(tenant), entry)
    return true
  end
  local rank = ({high = 0, normal = 1, low = 2})[priority_of(run)]
  if redis.call('HSETNX', key.step(entry), 'tenant_ticket', string.format('%d%013d', rank, now)) == 1 then
    emit(run, 'step.waiting', {step = step, reason = 'tenant_limit',
      message = 'Tenant ' .. tenant .. ' runs as many steps as its concurrency allows.'})
  end
  redis.call('ZADD', key.tenant_line(tenant), redis.call('HGET', key.step(entry), 'tenant_ticket'), entry)
  redis.call('HSET', key.step(entry), 'state', 'waiting')
  redis.call('ZADD', key.due, now + TENANT_RECHECK_MS, entry)
  return false
end

-- A step that was called and never came passes its turn on, like one that ran.
local function leave_tenant(run, step)
  local tenant, entry = tenant_of(run), run .. '|' .. step
  if not tenant then return end
  local called = redis.call('HDEL', key.step(entry), 'tenant_ticket') > redis.call('ZREM', key.tenant_line(tenant), entry)
  if redis.call('SREM', key.tenant_steps(tenant), entry) == 1 or called then
    local following = redis.call('ZPOPMIN', key.tenant_line(tenant))[1]
    if following then enqueue(string.match(following, '^([^|]*)|(.*)$')) end
  end
  redis.call('ZREM', key.tenant_waiters(tenant), entry)
  wake_tenant_waiters(tenant)
end
