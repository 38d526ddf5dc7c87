--include ledger steps limiters
-- Answers a tool call from the journal, or counts it and notes the intent to make it.
-- args: run, step, token, call, tool, limiters, worked_ms.
-- Replies: recorded (with the record), begun (an earlier attempt began it and left no record), go,
--          exhausted (max_tool_calls), waiting (the step is parked), refused.
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) or field(run, 'stopping') then return reply('refused') end

local record = redis.call('HGET', key.journal(run), args.call)
if record then return reply('recorded', {payload_text(run, record)}) end

local intent = redis.call('HGET', key.journal(run), args.call .. '?')
if intent then return reply(intent == args.token and 'go' or 'begun') end
if balance(run, 'tool_calls') < 1 then return reply('exhausted') end
if not pass_limiters(run, step, args.token .. args.call, args.limiters, 0, args.worked_ms) then
  return reply('waiting')
end

book(run, 'committed', {tool_calls = 1}, 1)
redis.call('HSET', key.journal(run), args.call .. '?', args.token)
emit(run, 'tool.started', {step = step, tool = args.tool})
return reply('go')
