--include ledger steps inbox
-- Acks messages in an agent's inbox, or nacks them, once for each call.
--
-- Arguments: run, step, token, call, box, ids, and
--   failure?        JSON that says who nacks them and why; without it they are acked
--   most_failures   at so many nacks a message is dead for good
-- Replies:
--   {<id>: fate}   what became of each: acked, returned, dead, or absent (it is not in the inbox)
--   refused        the token does not hold the lease
local run, box = args.run, args.box
if not holds_lease(run, args.step, args.token) then return reply('refused') end
local receipt = args.call .. '|settled'
local earlier = redis.call('HGET', key.journal(run), receipt)
if earlier then return reply(cjson.decode(earlier)) end

-- Acks or nacks one message, and gives its fate.
local function settle_message(id)
  local unacked = 'unacked ' .. box
  local number = mail_field('id|' .. id)
  if not number or not is_shelved(unacked, number) then return 'absent' end
  if not args.failure then
    unshelve(unacked, number)
    return 'acked'
  end
  local failures = redis.call('HINCRBY', key.messages(root), 'failures|' .. box .. number, 1)
  if failures < args.most_failures then return 'returned' end
  shelve('dead', number .. box)
  set_mail_field('dead|' .. number .. box, args.failure)
  unshelve(unacked, number)
  return 'dead'
end

local fates = {}
for _, id in ipairs(args.ids) do fates[id] = settle_message(id) end
redis.call('HSET', key.journal(run), receipt, cjson.encode(fates))
return reply(fates)
