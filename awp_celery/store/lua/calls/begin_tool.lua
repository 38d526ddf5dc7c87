--include ledger steps limiters
-- Answers a tool call from the journal, or counts it and notes the intent to make it.
-- args: run, step, token, call, tool, limiters, worked_ms, stays (wait for a limiter in place),
--       owner? and effect? (JSON), for a call that must not act a second time.
-- Replies: recorded (with the record), begun (an earlier attempt began it and left no record), go,
--          exhausted (max_tool_calls), waiting (the step is parked), staying (ask again), refused.
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) or field(run, 'stopping') then return reply('refused') end

local record = read_record(run, args.call)
if record then return reply('recorded', {record}) end

local intent = redis.call('HGET', key.journal(run), args.call .. '?')
if intent then return reply(intent == args.token and 'go' or 'begun') end
local free, _, account = balance(run, 'tool_calls')
if free < 1 then
  mark_spent(run, account, 'tool_calls', 'max_tool_calls reached')
  end_stay(run, step)
  return reply('exhausted')
end
local refusing = first_refusal(run, step, args.limiters, 0)
if refusing then return reply(wait_for_turn(run, step, refusing, 0, args.worked_ms, args.stays)) end
take_passes(run, step, args.token .. args.call, args.limiters, 0)

book(run, 'committed', {tool_calls = 1}, 1)
redis.call('HSET', key.journal(run), args.call .. '?', args.token)
if args.effect then list_append(field(run, 'root'), 'effects|' .. args.owner, args.effect) end
emit(run, 'tool.started', {step = step, tool = args.tool})
return reply('go')
