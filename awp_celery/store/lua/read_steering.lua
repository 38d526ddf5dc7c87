--include ledger steps wakeups
-- Takes and journals the instructions that a spawned agent has been sent. If this is its last look and there
-- are none, it stops listening in the same move, so that no instruction is accepted and then left unread.
-- args: run, step, token, call, last.  Replies: recorded (with a JSON list), refused.
local run = args.run
if not holds_lease(run, args.step, args.token) then return reply('refused') end

local record = redis.call('HGET', key.journal(run), args.call)
if not record then
  local taken = {}
  repeat
    local payload = take_wakeup(field(run, 'root'), 'steer:' .. run)
    taken[#taken + 1] = payload or nil
  until not payload
  record = '[' .. table.concat(taken, ',') .. ']'
  redis.call('HSET', key.journal(run), args.call, record)
  redis.call('HSET', key.run(run), 'listens', args.last and #taken == 0 and 0 or 1)
end
return reply('recorded', {record})
