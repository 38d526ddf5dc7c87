-- How far agents have grown a run tree. `quotas` holds max_nodes, max_spawns and max_depth.

-- How many more nodes may be added to the tree, and how many more agents started: {nodes, spawns}.
local function headroom(head, quotas)
  local added_nodes, spawns = unpack(redis.call('HMGET', key.run(head), 'added_nodes', 'spawns'))
  return {nodes = quotas.max_nodes - (added_nodes or 0), spawns = quotas.max_spawns - (spawns or 0)}
end

-- Counts `wanted` new agents at `depth`. Gives how many may run, and the quota that stops the rest, if any.
local function admit_agents(head, quotas, wanted, depth)
  if depth > quotas.max_depth then return 0, 'max_depth' end
  local room = headroom(head, quotas).spawns
  local admitted = math.max(0, math.min(wanted, room))
  redis.call('HINCRBY', key.run(head), 'spawns', admitted)
  if admitted < wanted then return admitted, 'max_spawns' end
  return admitted, nil
end

-- Logs, once for each step and reason, that a limit has refused an agent. The agent goes on, so its result does not
-- show that. The warning keeps the run from ending `complete`.
local function note_limit(run, step, reason, message)
  if redis.call('HSETNX', key.journal(run), step .. '|met|' .. reason, 1) == 1 then
    emit(run, 'run.warning', {step = step, message = message, limit = reason})
  end
end

-- Logs that a step has met a quota. The quota is the tree's, so every run further up has met it too.
local function note_quota(run, step, quota)
  local setting = 'orchestration.growth.' .. quota
  if quota == 'max_spawns' then setting = setting .. ', or max_agent_runs,' end
  local message = step .. ' asked for more than ' .. setting .. ' allows. Raise it, and fork or submit again.'
  while run do
    note_limit(run, step, quota, message)
    run, step = run_field(run, 'parent'), run_field(run, 'parent_step')
  end
end
