--include ledger steps wakeups
-- Gives a spawned agent's question or finding to the step that spawned it, once.
-- args: run, step, token, call, urgent, payload.  Replies: told, refused.
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
if redis.call('HSETNX', key.journal(args.run), args.call .. '|told', 1) == 1 then
  deliver(field(args.run, 'root'), (args.urgent and 'urgent:' or '') .. field(args.run, 'notifies'), args.payload)
end
return reply('told')
