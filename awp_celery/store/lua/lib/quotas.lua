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
