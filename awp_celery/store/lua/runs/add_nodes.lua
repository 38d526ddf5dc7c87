--include ledger steps quotas
-- Appends a batch of nodes to the run's graph, whole or not at all. A node that is there already, with the
-- same definition, is left out, so neither a replay nor a retried step makes a second one.
--
-- Arguments: run, step, token, depth, quotas, and
--   nodes     a list of [id, digest of its definition]
--   needs     the ids of earlier added nodes that these depend on
--   batch     the batch as JSON, for the event
--   message   the task message that advances the run
-- Replies:
--   {added, admitted, over?, headroom}   so many were new, and so many of those may run; `over` stops the rest
--   {taken}            this id belongs to a node with another definition
--   {unknown}          this id in `needs` is not that of an added node
--   {full, headroom}   the batch would exceed max_nodes
--   refused            the token does not hold the lease, or the run is stopping
local run, step = args.run, args.step
if not may_go_on(run, step, args.token) then return reply('refused') end
local head = head_of(run)
local added = key.added(run)

local new_nodes = {}
for _, node in ipairs(args.nodes) do
  local id, digest = unpack(node)
  local standing_digest = redis.call('HGET', added, id)
  if not standing_digest then
    new_nodes[#new_nodes + 1] = {id = id, digest = digest}
  elseif standing_digest ~= digest then
    return reply({taken = id})
  end
end
for _, id in ipairs(args.needs) do
  if redis.call('HEXISTS', added, id) == 0 then return reply({unknown = id}) end
end
if #new_nodes > headroom(head, args.quotas).nodes then
  note_quota(run, step, 'max_nodes')
  return reply({full = true, headroom = headroom(head, args.quotas)})
end

local admitted = 0
local over
if #new_nodes > 0 then
  admitted, over = admit_agents(head, args.quotas, #new_nodes, args.depth)
  if over then note_quota(run, step, over) end
  for _, node in ipairs(new_nodes) do redis.call('HSET', added, node.id, node.digest) end
  redis.call('HINCRBY', key.run(head), 'added_nodes', #new_nodes)
  -- The batch is spliced in as text, before the closing brace, so that Lua never decodes it.
  local verdict = cjson.encode({step = step, admitted = admitted, over = over})
  local payload = string.sub(verdict, 1, -2) .. ',"batch":' .. args.batch .. '}'
  local seq = emit(run, 'nodes.added', payload)
  mark_due(run, seq, REPAIR_MS)
  outbox[#outbox + 1] = args.message
end
return reply({added = #new_nodes, admitted = admitted, over = over, headroom = headroom(head, args.quotas)})
