--include ledger steps wakeups children
-- Lets a step look at a child run of its own, cancel it, or steer it.
--
-- Arguments: run, step, token, call, child, and
--   action    look, cancel or steer
--   payload   JSON: for cancel the run.stopping event, and for steer the instruction
-- Replies:
--   {ended, ending, delivered}   whether the child had ended, the wakeup that tells of its end, and whether this
--                                call's instruction has been delivered
--   not_own   this step did not start that run
--   refused   the token does not hold the lease
local run, step, child = args.run, args.step, args.child
if not holds_lease(run, step, args.token) then return reply('refused') end
if run_field(child, 'parent') ~= run or run_field(child, 'parent_step') ~= step then return reply('not_own') end

local ended = run_field(child, 'ended') ~= false
local receipt = args.call .. '|steered'
if args.action == 'cancel' and not ended then
  stop_tree(child, args.payload, {})
elseif args.action == 'steer' and not ended then
  local is_listening = not run_field(child, 'stopping') and run_field(child, 'listens') == '1'
  if is_listening and redis.call('HSETNX', key.journal(run), receipt, 1) == 1 then
    local root = run_field(run, 'root')
    local slot = deliver(root, 'steer:' .. child, args.payload)
    redis.call('HSET', key.wakeups(root), 'kept|' .. slot, args.payload)
  end
end
local ending = ending_name(child)
local delivered = redis.call('HEXISTS', key.journal(run), receipt) == 1
return reply({ended = ended, ending = ending, delivered = delivered})
