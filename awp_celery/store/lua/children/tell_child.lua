--include ledger steps wakeups children
-- What a step may do to a child of its own: look at it, cancel it, or steer it.
-- args: run, step, token, child, action (look, cancel or steer), call, payload?.
-- Replies: {ended, ending (its wakeup), delivered}, not_own, refused.
local run, step, child = args.run, args.step, args.child
if not holds_lease(run, step, args.token) then return reply('refused') end
if field(child, 'parent') ~= run or field(child, 'parent_step') ~= step then return reply('not_own') end

local ended, receipt = field(child, 'ended') and true, args.call .. '|steered'
if args.action == 'cancel' and not ended then
  stop_tree(child, args.payload, {})
elseif args.action == 'steer' and not ended and not field(child, 'stopping') and field(child, 'listens') == '1' then
  if redis.call('HSETNX', key.journal(run), receipt, 1) == 1 then
    local root = field(run, 'root')
    redis.call('HSET', key.wakeups(root), 'kept|' .. deliver(root, 'steer:' .. child, args.payload), args.payload)
  end
end
return reply({ended = ended, ending = ending_name(child), delivered = redis.call('HEXISTS', key.journal(run), receipt) == 1})
