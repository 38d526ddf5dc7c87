-- Needs `ledger`, `steps` and `wakeups`. A child's ceiling is a reservation in its parent's account.
-- What it draws instead is booked there as it goes: see `ledger`.

local function ending_name(child)
  return 'ended:' .. child .. ':' .. (field(child, 'opening') or 0)
end

-- Books what the child used since it was last opened, frees the rest, and tells its parent.
local function return_to_parent(child, status, used)
  local parent, step, root = unpack(redis.call('HMGET', key.run(child), 'parent', 'parent_step', 'root'))
  local reported, since = cjson.decode(field(child, 'reported') or '{}'), {}
  for name, amount in pairs(used) do since[name] = amount - (reported[name] or 0) end
  redis.call('HSET', key.run(child), 'reported', cjson.encode(used))
  local unbooked = {workers = since.workers, loops = since.loops}
  for _, resource in ipairs(DRAWABLE) do
    if not lender_of(child, resource) then unbooked[resource] = since[resource] end
  end
  commit(parent, ending_name(child), unbooked)

  redis.call('SREM', key.children(parent), child)
  local seq = emit(parent, 'child.ended', {step = step, child = child, status = status, used = since})
  -- While its step is open, the parent has nothing to decide.
  if redis.call('HDEL', step_key(parent, step), 'child:' .. child) == 0 then mark_due(parent, seq, 0) end
  if field(child, 'submanager') then
    redis.call('HINCRBY', key.run(root), 'live_submanagers', -1)
    rouse(root, 'submanager_slot')
  end
  deliver(root, ending_name(child), '{}')
  if field(child, 'notifies') then
    deliver(root, field(child, 'notifies'), cjson.encode({kind = 'settled', handle = child}))
  end
  wake_waiters(parent)
end

-- A parent step that only waits for a suspended child is suspended too. `waits_for` is nil when it is not.
local function set_suspended(run, waits_for)
  if (field(run, 'suspended') or nil) == waits_for then return end
  if waits_for then
    redis.call('HSET', key.run(run), 'suspended', waits_for, 'status', 'suspended')
  else
    redis.call('HDEL', key.run(run), 'suspended')
    if field(run, 'status') == 'suspended' then redis.call('HSET', key.run(run), 'status', 'running') end
  end
  local parent, step = field(run, 'parent'), field(run, 'parent_step')
  if parent and redis.call('HGET', step_key(parent, step), 'state') == 'waiting' then
    mark_due(parent, emit(parent, 'step.waiting', {step = step, reason = 'child',
      message = waits_for or 'Its child run is ' .. run .. '.', suspends = waits_for ~= nil}), 0)
  end
end
