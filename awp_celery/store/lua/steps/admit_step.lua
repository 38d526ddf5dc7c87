--include ledger steps limiters breakers
-- Lets an attempt start, once however often it wakes or moves.
-- args: run, step, token, limiters, breaker?, worked_ms.
-- Replies: admitted, waiting (the step is parked), {open_ms}, refused.
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) or field(run, 'stopping') then return reply('refused') end
local row = redis.call('HMGET', step_key(run, step), 'generation', 'admitted')
if row[1] == row[2] then return reply('admitted') end

local open_ms = args.breaker and breaker_refusal(args.breaker)
if open_ms then return reply({open_ms = open_ms}) end
local refusing = first_refusal(run, step, args.limiters, 0)
if refusing then return reply(wait_for_turn(run, step, refusing, 0, args.worked_ms)) end
take_passes(run, step, args.token, args.limiters, 0)
if args.breaker then watch_attempt(run, step, args.breaker) end
redis.call('HSET', step_key(run, step), 'admitted', row[1])
return reply('admitted')
