--include ledger steps
-- Notes that a worker ran code of this shape.
-- args: run, step, token, shape, worker.  Replies with how many workers have, or: refused.
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local shapes = key.shapes(field(args.run, 'root'))
if redis.call('HSETNX', shapes, args.shape .. '|' .. args.worker, 1) == 1 then
  redis.call('HINCRBY', shapes, args.shape, 1)
end
return reply(tonumber(redis.call('HGET', shapes, args.shape)))
