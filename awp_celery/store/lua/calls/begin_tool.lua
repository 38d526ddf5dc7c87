--include ledger steps limiters
-- Answers a tool call from the journal, or counts it and notes the intent to make it.
--
-- Arguments: run, step, token, call, tool, limiters, worked_ms, and
--   stays             wait for a limiter in place
--   owner?, effect?   for a call that must not act a second time: whose list it goes on, and its entry as JSON
-- Replies:
--   recorded    the one entry is the call's record
--   go          the tool may run
--   begun       an earlier lease began the call, and left no record
--   exhausted   max_tool_calls is reached
--   waiting     a limiter has no room, and the step is parked
--   staying     a limiter has no room, and the step has to ask again
--   refused     the token does not hold the lease, or the run is stopping
local run, step = args.run, args.step
if not may_go_on(run, step, args.token) then return reply('refused') end

local record = read_record(run, args.call)
if record then return reply('recorded', {record}) end

local begun_under = redis.call('HGET', key.journal(run), intent_field(args.call))
if begun_under == args.token then return reply('go') end
if begun_under then return reply('begun') end

local free, _, account = balance(run, 'tool_calls')
if free < 1 then
  mark_spent(run, account, 'tool_calls', 'max_tool_calls reached')
  end_stay(run, step)
  return reply('exhausted')
end
local refusing = first_refusal(run, step, args.limiters, 0)
if refusing then return reply(wait_for_turn(run, step, refusing, 0, args.worked_ms, args.stays)) end
take_permits(run, step, args.token .. args.call, args.limiters, 0)

book(run, 'committed', {tool_calls = 1}, 1)
redis.call('HSET', key.journal(run), intent_field(args.call), args.token)
if args.effect then list_append(run_field(run, 'root'), effects_list(args.owner), args.effect) end
emit(run, 'tool.started', {step = step, tool = args.tool})
return reply('go')
