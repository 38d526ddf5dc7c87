--include ledger steps inbox
-- Gives the oldest messages that are not acked. With none, it has the next one deliver `wakeup`, so that
-- nothing is missed between this look and the step's sleep. The deadline is set the first time.
-- args: run, step, token, box, count, room, overhead, wakeup, timeout_ms.
-- Replies: {more} (with the messages), {until_ms} (wait, then look again), refused.
local run, box = args.run, args.box
if not holds_lease(run, args.step, args.token) then return reply('refused') end
fetch_broadcasts(run, box)

local numbers, entries = items('unacked ' .. box, args.count + 1), {}
if #numbers == 0 and args.timeout_ms > 0 then
  redis.call('HSETNX', key.journal(run), args.wakeup, now + args.timeout_ms)
  local deadline = tonumber(redis.call('HGET', key.journal(run), args.wakeup))
  if now < deadline then
    shelve('waiting ' .. box, args.wakeup)
    shelve('waiting ' .. run, args.wakeup)
    return reply({until_ms = deadline})
  end
end
unshelve('waiting ' .. box, args.wakeup)
unshelve('waiting ' .. run, args.wakeup)

local add = filling(entries, args.room)
for _, number in ipairs(numbers) do
  if #entries == args.count or not add(box, number) then break end
end
return reply({more = #numbers > #entries}, entries)
