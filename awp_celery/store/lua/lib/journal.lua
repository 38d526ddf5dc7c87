-- A run's journal is one hash, which also holds numbered lists: the length under the list's name, and each entry
-- under `<name>|<number>`. One list for each generation of a step names its records, so that a step that resumes
-- reads them all at once. One list for each owner of side effects lies in the root's journal.

local function list_length(run, name)
  return tonumber(redis.call('HGET', key.journal(run), name) or 0)
end

local function list_append(run, name, entry)
  redis.call('HSET', key.journal(run), name .. '|' .. redis.call('HINCRBY', key.journal(run), name, 1), entry)
end

local function list_entries(run, name)
  local entries = {}
  for number = 1, list_length(run, name) do
    entries[number] = redis.call('HGET', key.journal(run), name .. '|' .. number)
  end
  return entries
end

local function calls_list(step, generation)
  return step .. '|' .. generation .. '|calls'
end

-- A record's JSON, or false if the call has none.
local function read_record(run, call)
  local payload = redis.call('HGET', key.journal(run), call)
  return payload and payload_text(run, payload)
end

-- The first record of a call wins. False if this is not the first.
local function write_record(run, step, call, payload)
  if redis.call('HSETNX', key.journal(run), call, payload) == 0 then return false end
  list_append(run, calls_list(step, redis.call('HGET', key.step(run .. '|' .. step), 'generation')), call)
  return true
end
