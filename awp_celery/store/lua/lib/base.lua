-- What every script begins with: its arguments, the clock, its reply, and a run's hash and log.
--
-- Python spells out each `key` (see keys.py). Above this, it defines FORMAT, and the settings LEASE_MS, REPAIR_MS, RETENTION_MS,
-- SPEND_RETENTION_DAYS, NEW_WORK_SHARE and TENANTS. ARGV[1] is a JSON object of named arguments. The rest are blobs,
-- as digest and content in turn.
-- In the head of a script, `?` marks an argument or a field that may be absent.
--
-- A run's hash, `key.run(run)`, holds what the scripts need to know without folding the log.
--
--   Of every run
--     format            the format of the newest release that has written to the run
--     upgraded          set if the run was begun in an older format
--     root              the root of its tree, which for a root is the run itself
--     workflow          the workflow's name
--     status            pending, running or suspended, and then how it ended
--     opening           how often it has been reopened
--     seq               the number of its last event; a root loses it when its tree is deleted
--     decided           the last event that was a decision, a cancel or an opening; no older decision is accepted
--     marked            the last event that gave the engine something to decide
--     stopping          set once no step may be claimed and no call begun
--     ended             when it ended
--     suspended         what it waits for, in words, while it is suspended
--     spent             why no new step may start, once a cap has refused it
--     spent_resource    the resource of that cap
--     open_calls        how many of its model calls are reserved
--   Of a root only
--     request           the id of the request that last created or reopened it, to know a repeat of that request
--     bundle            the digest of its workflow's files
--     priority, tenant  as submitted; they hold for the whole tree
--     webhook           the URL to tell of its end
--     wait_webhook      the URL to tell whenever a step of the tree begins to wait for a signal
--     webhook_id        the id of the notice of its latest end
--     webhook_state     how the delivery of that notice stands, in words
--     held              how many steps the tree has put in its backlog, which numbers their places there
--     added_nodes       how many nodes agents have added to the tree
--     spawns            how many agents they have been allowed to start
--     submanagers       how many submanagers the tree has started
--     live_submanagers  how many of those have not ended
--     moving_to         the object that a mover is writing the tree to; see lib/archive.lua for an archived run's hash
--   Of a child run only
--     parent            the run that started it
--     parent_step       the step of that run that started it
--     scheduled_seq     that step's `scheduled_seq` at the time, which changes when a `retry` schedules the step anew
--     draws             the resources that it draws from its parent's account, with spaces between them
--     reported          what it had used when it last ended, as JSON
--     head              the run of the trial that it is part of, which has its own of the four counts above
--     submanager        set if it is a submanager
--     notifies          for a spawned agent: the wakeup that its end, questions and findings go to
--     listens           for a spawned agent: 1 while it can be steered, else 0
local args = cjson.decode(ARGV[1])

-- Redis's clock: `stamp` is in microseconds, as text, and `now` is in milliseconds.
local clock = redis.call('TIME')
local stamp = clock[1] .. string.format('%06d', clock[2])
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

-- Task messages for the caller to publish. Each is in the due index already, so none can be lost.
local outbox = {}

-- What a script returns. `value` travels as JSON. `entries` are strings that travel as they are.
local function reply(value, entries)
  return {cjson.encode(value), outbox, entries or {}}
end

-- Lets the rest of the script write although Redis is full. It is for scripts that free memory or add next to none.
-- Redis refuses a script only at its first write, and never refuses a removal, so this removes a key that nobody
-- has. Unlike the flag `allow-oom`, that works on Redis 6.2, and a script can choose when. A read needs neither.
local function go_on_if_full()
  redis.call('DEL', key.run(''))
end

-- A step's *entry*, `<run>|<step>`, names it in the due index and in every line. A run's id holds no `|`.
local function entry_of(run, step)
  return run .. '|' .. step
end

-- Gives the run and the step of an entry, or nil if the text is no entry.
local function split_entry(entry)
  return string.match(entry, '^([^|]*)|(.*)$')
end

local function run_of(entry)
  return string.match(entry, '^[^|]*')
end

local function step_key(run, step)
  return key.step(run .. '|' .. step)
end

-- These fields never change once a run exists, and most moves ask for them again and again. So they are read
-- together, once. The numbers are their places in that read.
local FIXED_FIELDS = {root = 1, workflow = 2, tenant = 3, priority = 4, head = 5}
local fixed_fields_of = {}

-- A field of the run's hash, or false if it is not set.
local function run_field(run, name)
  local place = FIXED_FIELDS[name]
  if not place then return redis.call('HGET', key.run(run), name) end
  local values = fixed_fields_of[run]
  if not values then
    values = redis.call('HMGET', key.run(run), 'root', 'workflow', 'tenant', 'priority', 'head')
    local run_exists = values[FIXED_FIELDS.root]
    if run_exists then fixed_fields_of[run] = values end
  end
  return values[place]
end

-- The run that keeps this one's quotas, skills, digests and generated tools. It is the root, except within a trial,
-- which must neither gain nor lose by the trials beside it.
local function head_of(run)
  return run_field(run, 'head') or run_field(run, 'root')
end

-- The run's format, or nil if there is no such run. A script reads it once.
local known_formats = {}
local function format_of(run)
  known_formats[run] = known_formats[run] or tonumber(run_field(run, 'format'))
  return known_formats[run]
end

-- Whether a later release has written to the run, so that this one must leave it alone.
local function is_newer(run)
  return (format_of(run) or 0) > FORMAT
end

-- Where this call's blobs are sent ahead to. For a run that is yet to be created, `upload` names a place for them.
local function blobs_key()
  if args.upload then return key.upload(args.upload) end
  return key.blobs(run_field(args.run, 'root') or '')
end

-- `ahead` names the blobs that were sent ahead of this call. If a failover has lost one, nothing may refer to it.
if args.ahead and args.upload then
  -- An upload holds nothing else, so counting is enough.
  if redis.call('HLEN', blobs_key()) ~= #args.ahead then return reply('blobs_lost') end
elseif args.ahead then
  local blobs = blobs_key()
  for _, name in ipairs(args.ahead) do
    if redis.call('HEXISTS', blobs, name) == 0 then return reply('blobs_lost') end
  end
end

-- Stores the blobs that came with this call, for the run's whole tree.
local function store_blobs(run)
  local blobs = key.blobs(run_field(run, 'root'))
  if args.ahead and args.upload then
    redis.call('RENAME', key.upload(args.upload), blobs)
    redis.call('PERSIST', blobs)
  end
  for i = 2, #ARGV, 2 do redis.call('HSETNX', blobs, ARGV[i], ARGV[i + 1]) end
end

-- How many more bytes of blobs this call's reply may carry.
local room_in_reply = 1024 * 1024

local function takes_room(bytes)
  room_in_reply = room_in_reply - bytes
  return room_in_reply >= 0
end

-- A blob's content, or nil if the reply has no room for it. See `store/pieces.py` for how it is stored.
local function blob_with_room(blobs, digest)
  local size = redis.call('HSTRLEN', blobs, digest)
  if size > 0 then return takes_room(size) and redis.call('HGET', blobs, digest) or nil end
  local listed = redis.call('HGET', blobs, digest .. '+')
  if not listed then return nil end
  local pieces = cjson.decode(listed)
  for _, piece in ipairs(pieces) do
    if not takes_room(redis.call('HSTRLEN', blobs, piece)) then return nil end
  end
  return table.concat(redis.call('HMGET', blobs, unpack(pieces)))
end

-- The entry of a reply that gives a payload's JSON text. A payload is that text itself, or the digest of a blob that
-- holds it. If the reply has no room for the blob, the entry says what to fetch, and the connection does so.
local function payload_text(run, payload)
  if string.sub(payload, 1, 1) == '{' then return payload end
  local root = run_field(run, 'root')
  return room_in_reply > 0 and blob_with_room(key.blobs(root), payload) or {root, payload}
end

-- Marks the run, and those above it, as written by this release. Older workers then leave them alone.
local function raise_format(run)
  while run and (format_of(run) or FORMAT) < FORMAT do
    redis.call('HSET', key.run(run), 'format', FORMAT, 'upgraded', 1)
    known_formats[run] = FORMAT
    run = run_field(run, 'parent')
  end
end

-- Whether an older worker is running a step above this child run. That worker would fail its step on reading
-- what we write, so the child has to wait until the step is parked or has settled.
local function is_held_by_older(run)
  if (format_of(run) or FORMAT) >= FORMAT then return false end
  while run_field(run, 'parent') do
    local step_above = step_key(run_field(run, 'parent'), run_field(run, 'parent_step'))
    local state, format = unpack(redis.call('HMGET', step_above, 'state', 'format'))
    if state == 'running' and tonumber(format or 1) < FORMAT then return true end
    run = run_field(run, 'parent')
  end
  return false
end

local DIGEST_CHARS = 64

-- In what Python gives for an event, a digest may be followed by a second payload, the outline. This gives both.
local function split_payload(given)
  if #given <= DIGEST_CHARS or string.sub(given, 1, 1) == '{' then return given end
  return string.sub(given, 1, DIGEST_CHARS), string.sub(given, DIGEST_CHARS + 1)
end

-- Appends an event to the run's log, and gives its number. `payload` may also be a table, which is encoded.
local function emit(run, kind, payload)
  raise_format(run)
  if type(payload) == 'table' then payload = cjson.encode(payload) end
  local seq = redis.call('HINCRBY', key.run(run), 'seq', 1)
  local data, outline = split_payload(payload)
  local fields = {'v', FORMAT, 'at', stamp, 'kind', kind, 'data', data, outline and 'outline', outline}
  redis.call('XADD', key.log(run), seq .. '-0', unpack(fields))
  return seq
end

-- Gives the format, stamp, kind and payload of an event that XRANGE has read, and its outline if it has one.
local function event_fields(stream_entry)
  local _, format, _, event_stamp, _, kind, _, payload, _, outline = unpack(stream_entry[2])
  return format, event_stamp, kind, payload, outline
end

-- Notes that the event at `seq` gives the engine something to decide. Whoever wrote it normally advances the run
-- at once; the reaper does after `delay_ms` if they did not.
local function mark_due(run, seq, delay_ms)
  redis.call('HSET', key.run(run), 'marked', seq)
  redis.call('ZADD', key.due, 'LT', now + delay_ms, run)
end

-- The lowest score in a sorted set, or nil if it is empty.
local function lowest_score(sorted_set)
  local _, score = unpack(redis.call('ZRANGE', sorted_set, 0, 0, 'WITHSCORES'))
  return score and tonumber(score)
end

-- Some sorted sets hold several groups, with members named `<group>\0<item>`. This gives the bounds of one
-- group, as ZRANGEBYLEX takes them.
local function group_bounds(group)
  return '[' .. group .. '\0', '(' .. group .. '\1'
end
