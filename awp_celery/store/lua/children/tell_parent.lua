--include ledger steps wakeups
-- Gives a spawned agent's question or finding to the step that spawned it, once.
-- args: run, step, token, call, urgent, payload.  Replies: told, refused.
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
if redis.call('HSETNX', key.journal(args.run), args.call .. '|told', 1) == 1 then
  local root, name = field(args.run, 'root'), field(args.run, 'notifies')
  deliver(root, (args.urgent and 'urgent:' or '') .. name, args.payload)
  if args.urgent then rouse(root, name) end  -- a step sleeps on one name only
end
return reply('told')
