--include ledger steps wakeups inbox
-- Stores a message and delivers it, once for each id.
-- args: run, step, token, id, text, tags, most_bytes, and one of: box; broadcast (with boxes?, else for all);
--       topic (with boxes, which get it unless they have unfollowed).
-- Replies: the number of inboxes it went to (0 for a broadcast), full (most_bytes), refused.
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local earlier = get('id|' .. args.id)
if earlier then return reply(tonumber(get('reached|' .. earlier))) end
if (get('bytes') or 0) + #args.text > args.most_bytes then return reply('full') end

redis.call('HINCRBY', key.messages(root), 'bytes', #args.text)
local number = string.format('%012d', redis.call('HINCRBY', key.messages(root), 'count', 1))
local boxes, reached = {}, 0
if args.broadcast then
  shelve('broadcast ' .. args.run, number)
  if args.boxes then set('audience|' .. number, table.concat(args.boxes, ' ')) end
elseif args.topic then
  for _, box in ipairs(items('followers ' .. args.topic, -1)) do boxes[box] = true end
  for _, box in ipairs(args.boxes) do
    if not get('unfollowed|' .. args.topic .. box) then boxes[box] = true end
  end
else
  boxes[args.box] = true
  set('known|' .. args.box, 1)
end

local function wake(shelf)
  for _, wakeup in ipairs(items(shelf, -1)) do
    unshelve(shelf, wakeup)
    deliver(root, wakeup, '{}')
  end
end

for box in pairs(boxes) do
  put_in(box, number)
  wake('waiting ' .. box)
  reached = reached + 1
end
if args.broadcast then wake('waiting ' .. args.run) end
redis.call('HSET', key.messages(root), 'id|' .. args.id, number, 'text|' .. number, args.text,
  'tags|' .. number, args.tags, 'at|' .. number, stamp, 'reached|' .. number, reached)
return reply(reached)
