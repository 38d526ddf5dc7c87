--include ledger steps
-- Notes that a delegate has run code of this shape.
--
-- Arguments: run, step, token, shape, delegate
-- Replies:
--   <number>   how many different delegates in the run's tree have done so
--   refused    the token does not hold the lease
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local shapes = key.shapes(head_of(args.run))
if redis.call('HSETNX', shapes, args.shape .. '|' .. args.delegate, 1) == 1 then
  redis.call('HINCRBY', shapes, args.shape, 1)
end
return reply(tonumber(redis.call('HGET', shapes, args.shape)))
