-- In every script. Python defines `key`, FORMAT and the settings, such as LEASE_MS, above this.
-- ARGV[1] is a JSON object of named arguments. The rest are blobs, as digest and content in turn.
local args = cjson.decode(ARGV[1])
local clock = redis.call('TIME')
local stamp = clock[1] .. string.format('%06d', clock[2])
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

-- Broker messages for the caller to publish. Each is in the due index already, so none can be lost.
local outbox = {}

local function reply(value, entries)
  return {cjson.encode(value), outbox, entries or {}}
end

-- These never change once a run exists, and most moves ask for them again and again.
local FIXED, fixed_of = {root = 1, workflow = 2, tenant = 3, priority = 4}, {}

local function field(run, name)
  if not FIXED[name] then return redis.call('HGET', key.run(run), name) end
  local row = fixed_of[run] or redis.call('HMGET', key.run(run), 'root', 'workflow', 'tenant', 'priority')
  if row[1] then fixed_of[run] = row end
  return row[FIXED[name]]
end

local function is_newer(run)
  return tonumber(field(run, 'format') or 0) > FORMAT
end

local function store_blobs(run)
  for i = 2, #ARGV, 2 do
    redis.call('HSETNX', key.blobs(field(run, 'root')), ARGV[i], ARGV[i + 1])
  end
end

-- A payload is JSON text, or the digest of a blob that holds it.
local function payload_text(run, payload)
  if string.sub(payload, 1, 1) == '{' then return payload end
  return redis.call('HGET', key.blobs(field(run, 'root')), payload)
end

-- Marks the run, and those above it, as written by this release. Older workers then leave them alone.
local format_checked = {}
local function raise_format(run)
  while run and not format_checked[run] do
    format_checked[run] = true
    local stored = tonumber(field(run, 'format') or FORMAT)
    if stored >= FORMAT then return end
    redis.call('HSET', key.run(run), 'format', FORMAT, 'upgraded', 1)
    run = field(run, 'parent')
  end
end

-- Whether an older worker is running a step above this child run. That worker would fail its step on reading
-- what we write, so the child has to wait until the step is parked or has settled.
local function is_held_by_older(run)
  if tonumber(field(run, 'format') or FORMAT) >= FORMAT then return false end
  while field(run, 'parent') do
    local above = key.step(field(run, 'parent') .. '|' .. field(run, 'parent_step'))
    local state, format = unpack(redis.call('HMGET', above, 'state', 'format'))
    if state == 'running' and tonumber(format or 1) < FORMAT then return true end
    run = field(run, 'parent')
  end
  return false
end

local function emit(run, kind, payload)
  raise_format(run)
  if type(payload) == 'table' then payload = cjson.encode(payload) end
  local seq = redis.call('HINCRBY', key.run(run), 'seq', 1)
  redis.call('XADD', key.log(run), seq .. '-0', 'v', FORMAT, 'at', stamp, 'kind', kind, 'data', payload)
  return seq
end

-- The event at `seq` gives the engine something to decide. Whoever wrote it normally advances the run
-- at once; the reaper does after `delay` if they did not.
local function mark_due(run, seq, delay)
  redis.call('HSET', key.run(run), 'marked', seq)
  redis.call('ZADD', key.due, 'LT', now + delay, run)
end
