--include ledger steps wakeups
-- Takes and journals the instructions that a spawned agent has been sent. If this is its last look and there
-- are none, it stops listening in the same move, so that no instruction is accepted and then left unread.
-- A new generation starts a new conversation, so its first look also gives all that earlier ones took.
--
-- Arguments: run, step, token, call, last (whether this is its last look)
-- Replies:
--   recorded   the one entry is a JSON list of the instructions
--   refused    the token does not hold the lease
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end

local record = redis.call('HGET', key.journal(run), args.call)
if record then return reply('recorded', {record}) end

local root = run_field(run, 'root')
local name = 'steer:' .. run
local instructions = {}
local generation = step_field(run, step, 'generation')
local is_first_look = redis.call('HSETNX', key.journal(run), 'steered|' .. generation, 1) == 1
if is_first_look then
  for number = 1, taken_count(root, name) do
    local kept = redis.call('HGET', key.wakeups(root), 'kept|' .. number .. '|' .. name)
    if kept then instructions[#instructions + 1] = kept end
  end
end
while true do
  local instruction = take_wakeup(root, name)
  if not instruction then break end
  instructions[#instructions + 1] = instruction
end

record = '[' .. table.concat(instructions, ',') .. ']'
redis.call('HSET', key.journal(run), args.call, record)
local stops_listening = args.last and #instructions == 0
redis.call('HSET', key.run(run), 'listens', stops_listening and 0 or 1)
return reply('recorded', {record})
