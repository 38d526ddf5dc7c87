--include ledger steps inbox
-- Gives an agent's oldest messages that are not acked. With none, it has the next one deliver `wakeup`, so that
-- nothing is missed between this look and the step's sleep. The deadline is set the first time.
--
-- Arguments: run, step, token, box, count, room and overhead (see `page_filler`), wakeup, timeout_ms
-- Replies:
--   {more}       whether any were left out; the entries are the messages
--   {until_ms}   there are none yet: sleep on the wakeup until then, and look again
--   refused      the token does not hold the lease
local run, box = args.run, args.box
if not holds_lease(run, args.step, args.token) then return reply('refused') end
fetch_broadcasts(run, box)

-- One more than is wanted shows whether there are more.
local numbers = shelf_items('unacked ' .. box, args.count + 1)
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

local entries = {}
local add = page_filler(entries, args.room)
for _, number in ipairs(numbers) do
  if #entries == args.count or not add(box, number) then break end
end
return reply({more = #numbers > #entries}, entries)
