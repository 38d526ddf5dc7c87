--include ledger steps wakeups children quotas
-- Starts a child run for a step, or finds the one that an earlier replay started. One that ended unfinished
-- before its parent was reopened is reopened too, so that it does only what is left.
--
-- Arguments: run, step, token, worked_ms, and of the child:
--   child, workflow   its id, and its workflow's name
--   payload           its run.created event
--   message           the task message that advances it
--   share             the ceilings that are wanted for it, by resource
--   fraction?         the largest part of a budget that its parent only draws on that one ceiling may be
--   wall_ms?          its cap on time
--   own_caps          the caps of its run spec, which are totals over all its openings
--   capped_above, needs_prices   as in its run spec, which a `retry` further out may have changed
--   submanager?       if it is one: {most_live, most_total}
--   is_trial          whether it is to behave as if it had been submitted alone
--   spawned?          if an agent asked for it: what `store.children.SpawnTerms` holds
-- Replies:
--   {ending}       it exists now, and this wakeup tells of its end
--   declined       a limit on submanagers is reached
--   {why, free?}   a spawned agent is refused, by this quota or for lack of this resource
--   waiting        the step is parked
--   refused        the token does not hold the lease, or the run is stopping
local RECHECK_MS = 30000

local run, step, child = args.run, args.step, args.child
if not may_go_on(run, step, args.token) then return reply('refused') end
local was_declined = redis.call('HEXISTS', key.journal(run), child) == 1
if was_declined then return reply('declined') end

local root = run_field(run, 'root')
local head = head_of(run)
local exists = run_field(child, 'seq')
local scheduled_seq = step_field(run, step, 'scheduled_seq')
if exists and (run_field(child, 'scheduled_seq') == scheduled_seq or run_field(child, 'status') == 'complete') then
  if run_field(child, 'scheduled_seq') ~= scheduled_seq then
    -- It completed before the step was scheduled anew, so the step is told of its end once more.
    redis.call('HSET', key.run(child), 'scheduled_seq', scheduled_seq)
    deliver(root, ending_name(child), '{}')
  end
  return reply({ending = ending_name(child)})
end

-- Parks the step, and gives the script's reply.
local function wait(reason, message)
  park(run, step, RECHECK_MS, args.worked_ms)
  emit(run, 'step.waiting', {step = step, reason = reason, message = message})
  wake_waiters(run)
  return reply('waiting')
end

-- Gives the script's reply if the limits on submanagers hold the child back, and otherwise nil.
local function hold_back_submanager(limits)
  local is_full = tonumber(run_field(head, 'live_submanagers') or 0) >= limits.most_live
  local is_used_up = tonumber(run_field(head, 'submanagers') or 0) >= limits.most_total
  -- A submanager cannot wait for a slot: it and its ancestors may be what holds them all.
  if (is_used_up and not exists) or (is_full and run_field(run, 'submanager')) then
    redis.call('HSET', key.journal(run), child, '{}')
    return reply('declined')
  end
  if is_full then
    sleep_on(run, step, 'submanager_slot')
    return wait('submanagers', 'max_concurrent_submanagers are running.')
  end
end

-- The name of the quota that the spawned agents would exceed, if any. A lone agent does not count as a node.
local function exceeded_quota(spawned)
  local room = headroom(head, spawned.quotas)
  local count = #spawned.nodes
  if spawned.depth > spawned.quotas.max_depth then return 'max_depth' end
  if count > room.spawns then return 'max_spawns' end
  if count > 1 and count > room.nodes then return 'max_nodes' end
end

-- Gives the script's reply if a quota or the budget holds the spawned agents back, and otherwise nil.
local function hold_back_spawned(spawned)
  local quota = exceeded_quota(spawned)
  if quota then
    note_quota(run, step, quota)
    return reply({why = quota})
  end
  if #live_children(run, step) >= (spawned.quotas.max_concurrent or math.huge) then
    if spawned.stay then return reply({why = 'max_concurrent'}) end
    sleep_on(run, step, spawned.notifies)
    return wait('child', 'max_concurrent of its agents are running.')
  end
  for resource, wanted in pairs(args.share) do
    local free = balance(run, resource)
    free = math.max(0, free)
    if wanted > free or (free == 0 and resource ~= 'tool_calls') then
      local message = step .. ' was refused a spawn, since the run had too few ' .. resource ..
        ' free. Raise its budget or lower that of the spawn, and fork or submit again.'
      note_limit(run, step, 'spawn_unaffordable', message)
      return reply({why = resource, free = free})
    end
  end
end

local function count_spawned(spawned)
  local count = #spawned.nodes
  admit_agents(head, spawned.quotas, count, spawned.depth)
  if count > 1 then redis.call('HINCRBY', key.run(head), 'added_nodes', count) end
  for _, id in ipairs(spawned.nodes) do redis.call('HSET', key.added(child), id, 'seed') end
  local listens = spawned.listens and 1 or 0
  redis.call('HSET', key.run(child), 'notifies', spawned.notifies, 'listens', listens)
end

-- What the child has spent of a resource in its earlier openings.
local function spent_before(resource)
  return redis.call('HGET', key.ledger(child), resource .. '.committed') or 0
end

-- The ceilings that the child asks for. The engine works out a share from its own run's caps. Only here is it known
-- what the run itself draws on.
local function wanted_ceilings()
  local ceilings = args.share
  if not args.fraction then return ceilings end
  for _, resource in ipairs(DRAWABLE) do
    local free, reserved = balance(run, resource)
    if free < math.huge and lender_of(run, resource) then
      local part = math.ceil((free + reserved) * args.fraction)
      ceilings[resource] = math.min(ceilings[resource] or math.huge, part)
    end
  end
  return ceilings
end

-- Sets the child's caps from what it was granted, and has it draw the other resources. Gives those caps.
local function fund_child(granted)
  local caps = args.own_caps
  for resource, amount in pairs(granted) do caps[resource] = amount + spent_before(resource) end
  local draws = {}
  for _, resource in ipairs(DRAWABLE) do
    if not granted[resource] then
      draws[#draws + 1] = resource
      redis.call('HDEL', key.ledger(child), resource .. '.total')
    end
  end
  -- Time is capped by the engine, and has no place in the ledger.
  local own_wall_ms = caps.wall_ms
  caps.wall_ms = nil
  set_caps(child, caps)
  caps.wall_ms = args.wall_ms or own_wall_ms
  redis.call('HSET', key.run(child), 'draws', table.concat(draws, ' '))
  return caps
end

local function create_child()
  redis.call('HSET', key.run(child), 'format', FORMAT, 'root', root, 'workflow', args.workflow,
    'parent', run, 'parent_step', step)
  local trial_run = args.is_trial and child or run_field(run, 'head')
  if trial_run then redis.call('HSET', key.run(child), 'head', trial_run) end
  redis.call('SADD', key.tree(root), child)
  store_blobs(child)
  emit(child, 'run.created', args.payload)
  if args.submanager then
    redis.call('HSET', key.run(child), 'submanager', 1)
    redis.call('HINCRBY', key.run(head), 'submanagers', 1)
  end
end

if args.submanager then
  local held_back = hold_back_submanager(args.submanager)
  if held_back then return held_back end
end
if args.spawned and not exists then
  local held_back = hold_back_spawned(args.spawned)
  if held_back then return held_back end
  count_spawned(args.spawned)
end

local ceilings = wanted_ceilings()
local granted = {}
for resource, ceiling in pairs(ceilings) do
  local left_of_own_cap = (args.own_caps[resource] or math.huge) - spent_before(resource)
  local wanted = math.min(ceiling, left_of_own_cap)
  local free, reserved, account = balance(run, resource)
  local may_come_free = reserved > 0 and (args.is_trial or resource == 'tokens' or resource == 'micro_usd')
  if free < wanted and may_come_free then
    await_budget(run, step, account, ceilings)
    return wait('budget', 'Work in flight holds the budget it needs.')
  end
  granted[resource] = math.max(0, math.min(wanted, free))
end

-- The child's side.
local caps = fund_child(granted)
if exists then
  redis.call('HINCRBY', key.run(child), 'opening', 1)
  redis.call('HDEL', key.run(child), 'ended', 'stopping', 'spent')
else
  create_child()
end
local kind = exists and 'run.reopened' or 'run.funded'
local seq = emit(child, kind, {budget = caps, from_parent = true, replaces = true,
  capped_above = args.capped_above, needs_prices = args.needs_prices})
redis.call('HSET', key.run(child), 'status', 'pending', 'decided', seq, 'scheduled_seq', scheduled_seq)
mark_due(child, seq, REPAIR_MS)
outbox[#outbox + 1] = args.message

-- The parent's side.
reserve(run, ending_name(child), {amounts = granted})
if args.submanager then redis.call('HINCRBY', key.run(head), 'live_submanagers', 1) end
redis.call('SADD', key.children(run), child)
redis.call('HSET', step_key(run, step), 'child:' .. child, 1)
note_progress(run, step)
emit(run, 'child.started', {step = step, child = child, share = granted})
wake_waiters(run)
return reply({ending = ending_name(child)})
