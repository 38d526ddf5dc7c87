--include ledger steps limiters breakers
-- Lets an attempt start if its throttles allow. It is counted once, however often it is replayed.
--
-- Arguments: run, step, token, limiters, breaker?, worked_ms
-- Replies:
--   admitted    the attempt may start
--   waiting     a limiter has no room, and the step is parked
--   {open_ms}   the breaker is open, for so much longer
--   refused     the token does not hold the lease, or the run is stopping
local run, step = args.run, args.step
if not may_go_on(run, step, args.token) then return reply('refused') end
local generation, admitted_generation = unpack(redis.call('HMGET', step_key(run, step), 'generation', 'admitted'))
if generation == admitted_generation then return reply('admitted') end

local open_ms = args.breaker and breaker_refusal(args.breaker)
if open_ms then return reply({open_ms = open_ms}) end
local refusing = first_refusal(run, step, args.limiters, 0)
if refusing then return reply(wait_for_turn(run, step, refusing, 0, args.worked_ms)) end

take_permits(run, step, args.token, args.limiters, 0)
if args.breaker then watch_attempt(run, step, args.breaker) end
redis.call('HSET', step_key(run, step), 'admitted', generation)
return reply('admitted')
