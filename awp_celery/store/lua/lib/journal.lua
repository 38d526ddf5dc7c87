-- A run's journal is one hash, from a call's id to its record. It also holds numbered lists: the length under the
-- list's name, and each entry under `<name>|<number>`. One list for each generation of a step names its records, so
-- that a step that resumes reads them all at once. One list for each owner of side effects lies in the root's journal.

local function list_length(run, name)
  return tonumber(redis.call('HGET', key.journal(run), name) or 0)
end

local function list_append(run, name, entry)
  local number = redis.call('HINCRBY', key.journal(run), name, 1)
  redis.call('HSET', key.journal(run), name .. '|' .. number, entry)
end

local function list_entries(run, name)
  local entries = {}
  for number = 1, list_length(run, name) do
    entries[number] = redis.call('HGET', key.journal(run), name .. '|' .. number)
  end
  return entries
end

-- The name of the list of the calls that one generation of a step has recorded.
local function calls_list(step, generation)
  return step .. '|' .. generation .. '|calls'
end

-- The name of the list of an owner's side effects.
local function effects_list(owner)
  return 'effects|' .. owner
end

-- The field that shows that a call has begun and has no record yet. For a tool call it holds the token of the
-- lease that began it, and for a wait its deadline.
local function intent_field(call)
  return call .. '?'
end

-- A record's JSON, or false if the call has none.
local function read_record(run, call)
  local payload = redis.call('HGET', key.journal(run), call)
  return payload and payload_text(run, payload)
end

-- Records a call and gives true. The first record wins: if the call has one already, this gives false.
local function write_record(run, step, call, payload)
  if redis.call('HSETNX', key.journal(run), call, payload) == 0 then return false end
  local generation = redis.call('HGET', step_key(run, step), 'generation')
  list_append(run, calls_list(step, generation), call)
  return true
end
