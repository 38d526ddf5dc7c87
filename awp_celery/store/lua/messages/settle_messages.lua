--include ledger steps inbox
-- Acks messages, or with `failure` nacks them, once for each call. At `most_failures` one is dead for good.
-- args: run, step, token, call, box, ids, failure? (JSON text), most_failures.
-- Replies with what became of each id (acked, returned, dead, or absent from the inbox), or: refused.
local run, box = args.run, args.box
if not holds_lease(run, args.step, args.token) then return reply('refused') end
local receipt = redis.call('HGET', key.journal(run), args.call .. '|settled')
if receipt then return reply(cjson.decode(receipt)) end

local function settle_message(number)
  if not number or not is_shelved('unacked ' .. box, number) then return 'absent' end
  if args.failure then
    local failures = redis.call('HINCRBY', key.messages(root), 'failures|' .. box .. number, 1)
    if failures < args.most_failures then return 'returned' end
    shelve('dead', number .. box)
    set('dead|' .. number .. box, args.failure)
  end
  unshelve('unacked ' .. box, number)
  return args.failure and 'dead' or 'acked'
end

local fates = {}
for _, id in ipairs(args.ids) do fates[id] = settle_message(get('id|' .. id)) end
redis.call('HSET', key.journal(run), args.call .. '|settled', cjson.encode(fates))
return reply(fates)
