--include ledger steps quotas
-- Appends a batch of nodes to the run's graph, whole or not at all. A node that is there already, with the
-- same definition, is passed over, so neither a replay nor a retried step makes a second one.
-- args: run, step, token, nodes: [[id, digest]], needs (ids of earlier added nodes), batch (JSON), depth, quotas,
--       message (that advances the run).
-- Replies: {added, admitted, over?, headroom}, {taken}, {unknown}, {full, headroom}, refused.
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) or field(run, 'stopping') then return reply('refused') end
local root, added = field(run, 'root'), key.added(run)

local new = {}
for _, node in ipairs(args.nodes) do
  local standing = redis.call('HGET', added, node[1])
  if standing and standing ~= node[2] then return reply({taken = node[1]}) end
  if not standing then new[#new + 1] = node end
end
for _, id in ipairs(args.needs) do
  if redis.call('HEXISTS', added, id) == 0 then return reply({unknown = id}) end
end
if #new > headroom(root, args.quotas).nodes then
  note_quota(run, step, 'max_nodes')
  return reply({full = true, headroom = headroom(root, args.quotas)})
end

local admitted, over = 0, nil
if #new > 0 then
  admitted, over = admit_agents(root, args.quotas, #new, args.depth)
  if over then note_quota(run, step, over) end
  for _, node in ipairs(new) do redis.call('HSET', added, node[1], node[2]) end
  redis.call('HINCRBY', key.run(root), 'added_nodes', #new)
  local verdict = cjson.encode({step = step, admitted = admitted, over = over})
  mark_due(run, emit(run, 'nodes.added', string.sub(verdict, 1, -2) .. ',"batch":' .. args.batch .. '}'), REPAIR_MS)
  outbox[#outbox + 1] = args.message
end
return reply({added = #new, admitted = admitted, over = over, headroom = headroom(root, args.quotas)})
