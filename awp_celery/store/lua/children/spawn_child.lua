--include ledger steps wakeups children quotas
-- Starts a child run for a step, or finds the one that an earlier attempt started. One that ended unfinished
-- before its parent was reopened is reopened too, so that it does only what is left.
-- args: run, step, token, child, workflow, payload, message, share (ceilings wanted), wall_ms?, worked_ms,
--       fraction? (of the budget, the most for a ceiling), own_caps (totals over all its openings),
--       capped_above and needs_prices (as in its spec, which a `retry` further out may have changed),
--       submanager? {most_live, most_total}, spawned? {notifies, quotas, depth, nodes, listens, stay}.
-- Replies: {ending, the name of the wakeup that tells of its end}, declined (a cap on submanagers),
--          {why, free?} (a spawned agent is refused), waiting (the step is parked), refused.
local run, step, child = args.run, args.step, args.child
local RECHECK_MS = 30000
if not holds_lease(run, step, args.token) or field(run, 'stopping') then return reply('refused') end
if redis.call('HEXISTS', key.journal(run), child) == 1 then return reply('declined') end

local root, exists = field(run, 'root'), field(child, 'seq')
local scheduled = redis.call('HGET', step_key(run, step), 'scheduled_seq')
if exists and (field(child, 'scheduled_seq') == scheduled or field(child, 'status') == 'complete') then
  if field(child, 'scheduled_seq') ~= scheduled then
    redis.call('HSET', key.run(child), 'scheduled_seq', scheduled)
    deliver(root, ending_name(child), '{}')
  end
  return reply({ending = ending_name(child)})
end

local function wait(reason, message)
  park(run, step, RECHECK_MS, args.worked_ms)
  emit(run, 'step.waiting', {step = step, reason = reason, message = message})
  wake_waiters(run)
  return reply('waiting')
end

if args.submanager then
  local full = tonumber(field(root, 'live_submanagers') or 0) >= args.submanager.most_live
  local spent = tonumber(field(root, 'submanagers') or 0) >= args.submanager.most_total
  -- A submanager cannot wait for a slot: it and its ancestors may be what holds them all.
  if (spent and not exists) or (full and field(run, 'submanager')) then
    redis.call('HSET', key.journal(run), child, '{}')
    return reply('declined')
  end
  if full then
    sleep_on(run, step, 'submanager_slot')
    return wait('submanagers', 'max_concurrent_submanagers are running.')
  end
end

local spawned = args.spawned
if spawned and not exists then
  local quotas, room = spawned.quotas, headroom(root, spawned.quotas)
  local over = (spawned.depth > quotas.max_depth and 'max_depth') or (#spawned.nodes > room.spawns and 'max_spawns')
    or (#spawned.nodes > 1 and #spawned.nodes > room.nodes and 'max_nodes')
  if over then
    note_quota(run, step, over)
    return reply({why = over})
  end
  if #live_children(run, step) >= (quotas.max_concurrent or math.huge) then
    if spawned.stay then return reply({why = 'max_concurrent'}) end
    sleep_on(run, step, spawned.notifies)
    return wait('child', 'max_concurrent of its agents are running.')
  end
  for resource, wanted in pairs(args.share) do
    local free = math.max(0, (balance(run, resource)))
    if wanted > free or (free == 0 and resource ~= 'tool_calls') then
      note_limit(run, step, 'spawn_unaffordable', step .. ' was refused a spawn, since the run had too few ' .. resource ..
        ' free. Raise its budget or lower that of the spawn, and fork or submit again.')
      return reply({why = resource, free = free})
    end
  end
  admit_agents(root, quotas, #spawned.nodes, spawned.depth)
  if #spawned.nodes > 1 then redis.call('HINCRBY', key.run(root), 'added_nodes', #spawned.nodes) end
  for _, id in ipairs(spawned.nodes) do redis.call('HSET', key.added(child), id, 'seed') end
  redis.call('HSET', key.run(child), 'notifies', spawned.notifies, 'listens', spawned.listens and 1 or 0)
end

local function spent_before(resource)
  return redis.call('HGET', key.ledger(child), resource .. '.committed') or 0
end

-- The engine works out a share from its own run's caps. Only here is it known what the run itself draws on.
local shares = args.share
for _, resource in ipairs(args.fraction and DRAWABLE or {}) do
  local free, reserved = balance(run, resource)
  if free < math.huge and lender_of(run, resource) then
    shares[resource] = math.min(shares[resource] or math.huge, math.ceil((free + reserved) * args.fraction))
  end
end

local granted = {}
for resource, share in pairs(shares) do
  local wanted = math.min(share, (args.own_caps[resource] or math.huge) - spent_before(resource))
  local free, reserved, account = balance(run, resource)
  if free < wanted and reserved > 0 and (resource == 'tokens' or resource == 'micro_usd') then
    await_budget(run, step, account, shares)
    return wait('budget', 'Work in flight holds the budget it needs.')
  end
  granted[resource] = math.max(0, math.min(wanted, free))
end

local caps, draws = args.own_caps, {}
for resource, amount in pairs(granted) do caps[resource] = amount + spent_before(resource) end
for _, resource in ipairs(DRAWABLE) do
  if not granted[resource] then
    draws[#draws + 1] = resource
    redis.call('HDEL', key.ledger(child), resource .. '.total')
  end
end
local own_wall_ms = caps.wall_ms
caps.wall_ms = nil
set_caps(child, caps)
caps.wall_ms = args.wall_ms or own_wall_ms
redis.call('HSET', key.run(child), 'draws', table.concat(draws, ' '))
if exists then
  redis.call('HINCRBY', key.run(child), 'opening', 1)
  redis.call('HDEL', key.run(child), 'ended', 'stopping', 'spent')
else
  redis.call('HSET', key.run(child), 'format', FORMAT, 'root', root, 'workflow', args.workflow,
    'parent', run, 'parent_step', step)
  redis.call('SADD', key.tree(root), child)
  store_blobs(child)
  emit(child, 'run.created', args.payload)
  if args.submanager then
    redis.call('HSET', key.run(child), 'submanager', 1)
    redis.call('HINCRBY', key.run(root), 'submanagers', 1)
  end
end
local seq = emit(child, exists and 'run.reopened' or 'run.funded', {budget = caps, from_parent = true, replaces = true,
  capped_above = args.capped_above, needs_prices = args.needs_prices})
redis.call('HSET', key.run(child), 'status', 'pending', 'decided', seq, 'scheduled_seq', scheduled)
mark_due(child, seq, REPAIR_MS)
outbox[#outbox + 1] = args.message

reserve(run, ending_name(child), {amounts = granted})
if args.submanager then redis.call('HINCRBY', key.run(root), 'live_submanagers', 1) end
redis.call('SADD', key.children(run), child)
redis.call('HSET', step_key(run, step), 'child:' .. child, 1)
redis.call('HDEL', step_key(run, step), 'losses')
emit(run, 'child.started', {step = step, child = child, share = granted})
wake_waiters(run)
return reply({ending = ending_name(child)})
