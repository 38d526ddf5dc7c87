--include ledger steps wakeups
-- Takes and journals the instructions that a spawned agent has been sent. If this is its last look and there
-- are none, it stops listening in the same move, so that no instruction is accepted and then left unread.
-- A new generation starts a new conversation, so its first look also gives all that earlier ones took.
-- args: run, step, token, call, last.  Replies: recorded (with a JSON list), refused.
local run = args.run
if not holds_lease(run, args.step, args.token) then return reply('refused') end

local record = redis.call('HGET', key.journal(run), args.call)
if not record then
  local root, name, taken = field(run, 'root'), 'steer:' .. run, {}
  local generation = redis.call('HGET', step_key(run, args.step), 'generation')
  if redis.call('HSETNX', key.journal(run), 'steered|' .. generation, 1) == 1 then
    for number = 1, tonumber(redis.call('HGET', key.wakeups(root), 'taken|' .. name) or 0) do
      taken[#taken + 1] = redis.call('HGET', key.wakeups(root), 'kept|' .. number .. '|' .. name) or nil
    end
  end
  repeat
    local payload = take_wakeup(root, name)
    taken[#taken + 1] = payload or nil
  until not payload
  record = '[' .. table.concat(taken, ',') .. ']'
  redis.call('HSET', key.journal(run), args.call, record)
  redis.call('HSET', key.run(run), 'listens', args.last and #taken == 0 and 0 or 1)
end
return reply('recorded', {record})
