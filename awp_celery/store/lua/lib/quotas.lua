-- How far agents have grown a run tree. `quotas` holds max_nodes, max_spawns and max_depth.

local function headroom(root, quotas)
  local counts = redis.call('HMGET', key.run(root), 'added_nodes', 'spawns')
  return {nodes = quotas.max_nodes - (counts[1] or 0), spawns = quotas.max_spawns - (counts[2] or 0)}
end

-- Counts `wanted` new agents at `depth`. Gives how many may run, and the cap that stops the rest.
local function admit_agents(root, quotas, wanted, depth)
  if depth > quotas.max_depth then return 0, 'max_depth' end
  local admitted = math.max(0, math.min(wanted, headroom(root, quotas).spawns))
  redis.call('HINCRBY', key.run(root), 'spawns', admitted)
  return admitted, admitted < wanted and 'max_spawns' or nil
end

-- An agent that is refused goes on, so its result does not show it. This keeps the run from ending `complete`.
local function note_limit(run, step, reason, message)
  if redis.call('HSETNX', key.journal(run), step .. '|met|' .. reason, 1) == 1 then
    emit(run, 'run.warning', {step = step, message = message, limit = reason})
  end
end

-- The quota is the tree's, so every run further up has met it too.
local function note_quota(run, step, quota)
  local message = step .. ' asked for more than orchestration.growth.' .. quota ..
    (quota == 'max_spawns' and ', or max_agent_runs,' or '') .. ' allows. Raise it, and fork or submit again.'
  while run do
    note_limit(run, step, quota, message)
    run, step = field(run, 'parent'), field(run, 'parent_step')
  end
end
