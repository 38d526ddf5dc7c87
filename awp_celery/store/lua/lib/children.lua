-- What a child run tells its parent. Needs `ledger`, `steps` and `wakeups`.
--
-- A child's ceiling is a reservation in its parent's account. What it draws instead is booked there as it goes:
-- see `ledger`.

-- The name of the wakeup that tells of the end of the child's present opening. It is also the id of its reservation.
local function ending_name(child)
  local opening = run_field(child, 'opening') or 0
  return 'ended:' .. child .. ':' .. opening
end

-- Books what the child used since it was last opened, frees the rest, and tells its parent that it has ended.
-- `used` is its usage over all its openings.
local function return_to_parent(child, status, used)
  local parent, step, root = unpack(redis.call('HMGET', key.run(child), 'parent', 'parent_step', 'root'))
  local reported = cjson.decode(run_field(child, 'reported') or '{}')
  local newly_used = {}
  for resource, amount in pairs(used) do
    newly_used[resource] = amount - (reported[resource] or 0)
  end
  redis.call('HSET', key.run(child), 'reported', cjson.encode(used))
  local unbooked = {workers = newly_used.workers, loops = newly_used.loops}
  for _, resource in ipairs(DRAWABLE) do
    if not lender_of(child, resource) then unbooked[resource] = newly_used[resource] end
  end
  commit(parent, ending_name(child), unbooked)

  redis.call('SREM', key.children(parent), child)
  local seq = emit(parent, 'child.ended', {step = step, child = child, status = status, used = newly_used})
  -- While its step is open, the parent has nothing to decide.
  local is_step_open = redis.call('HDEL', step_key(parent, step), 'child:' .. child) == 1
  if not is_step_open then mark_due(parent, seq, 0) end
  if run_field(child, 'submanager') then
    redis.call('HINCRBY', key.run(head_of(child)), 'live_submanagers', -1)
    rouse(root, 'submanager_slot')
  end
  deliver(root, ending_name(child), '{}')
  if run_field(child, 'notifies') then
    deliver(root, run_field(child, 'notifies'), cjson.encode({kind = 'settled', handle = child}))
  end
  wake_waiters(parent)
end

-- Notes what a suspended run waits for, or with nil, that it is not suspended. A parent step that only waits for
-- a suspended child is suspended too.
local function set_suspended(run, waits_for)
  local waited_for = run_field(run, 'suspended') or nil
  if waited_for == waits_for then return end
  if waits_for then
    redis.call('HSET', key.run(run), 'suspended', waits_for, 'status', 'suspended')
  else
    redis.call('HDEL', key.run(run), 'suspended')
    if run_field(run, 'status') == 'suspended' then redis.call('HSET', key.run(run), 'status', 'running') end
  end
  local parent, step = run_field(run, 'parent'), run_field(run, 'parent_step')
  if parent and step_field(parent, step, 'state') == 'waiting' then
    local message = waits_for or ('Its child run is ' .. run .. '.')
    local event = {step = step, reason = 'child', message = message, suspends = waits_for ~= nil}
    local seq = emit(parent, 'step.waiting', event)
    mark_due(parent, seq, 0)
  end
end
