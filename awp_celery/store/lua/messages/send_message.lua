--include ledger steps wakeups inbox
-- Stores a message and delivers it, once for each id.
--
-- Arguments: run, step, token, id, text, tags, most_bytes (for all the tree's messages), and one of:
--   box                 the one inbox that it is for
--   broadcast, boxes?   it is for the other agents of the run: those with these boxes, or else all
--   topic, boxes        it is for the topic's followers, and for these boxes unless they have unfollowed
-- Replies:
--   <number>   how many inboxes it was put in, which is 0 for a broadcast
--   full       it would exceed `most_bytes`
--   refused    the token does not hold the lease
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local earlier_number = mail_field('id|' .. args.id)
if earlier_number then return reply(tonumber(mail_field('reached|' .. earlier_number))) end
local stored_bytes = mail_field('bytes') or 0
if stored_bytes + #args.text > args.most_bytes then return reply('full') end

redis.call('HINCRBY', key.messages(root), 'bytes', #args.text)
local count = redis.call('HINCRBY', key.messages(root), 'count', 1)
local number = string.format('%0' .. NUMBER_DIGITS .. 'd', count)

local boxes = {}
if args.broadcast then
  shelve('broadcast ' .. args.run, number)
  if args.boxes then set_mail_field('audience|' .. number, table.concat(args.boxes, ' ')) end
elseif args.topic then
  for _, box in ipairs(shelf_items(followers_of(args.topic), ALL_ITEMS)) do boxes[box] = true end
  for _, box in ipairs(args.boxes) do
    if not mail_field('unfollowed|' .. args.topic .. box) then boxes[box] = true end
  end
else
  boxes[args.box] = true
  set_mail_field('known|' .. args.box, 1)
end

local function wake_readers(shelf)
  for _, wakeup in ipairs(shelf_items(shelf, ALL_ITEMS)) do
    unshelve(shelf, wakeup)
    deliver(root, wakeup, '{}')
  end
end

local reached = 0
for box in pairs(boxes) do
  put_in_box(box, number)
  wake_readers('waiting ' .. box)
  reached = reached + 1
end
if args.broadcast then wake_readers('waiting ' .. args.run) end
redis.call('HSET', key.messages(root), 'id|' .. args.id, number, 'text|' .. number, args.text,
  'tags|' .. number, args.tags, 'at|' .. number, stamp, 'reached|' .. number, reached)
return reply(reached)
