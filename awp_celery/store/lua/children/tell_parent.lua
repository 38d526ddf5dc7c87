--include ledger steps wakeups
-- Gives a spawned agent's question or finding to the step that spawned it, once for each call.
--
-- Arguments: run, step, token, call, payload (JSON), urgent (it is taken ahead of other reports)
-- Replies:
--   told
--   refused   the token does not hold the lease
local run = args.run
if not holds_lease(run, args.step, args.token) then return reply('refused') end
local is_repeat = redis.call('HSETNX', key.journal(run), args.call .. '|told', 1) == 0
if is_repeat then return reply('told') end

local root = run_field(run, 'root')
local name = run_field(run, 'notifies')
if args.urgent then
  deliver(root, 'urgent:' .. name, args.payload)
  -- A step sleeps on one name only, which is the plain one.
  rouse(root, name)
else
  deliver(root, name, args.payload)
end
return reply('told')
