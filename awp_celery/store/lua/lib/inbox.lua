-- The messages between the agents of the tree of `args.run`. Needs `steps`.
--
-- Messages are numbered as they are sent, and each is stored once. A *box* is an agent's inbox. Boxes, topics and
-- tags come as digests of their names.
--
-- The hash `key.messages`:
--   count, bytes               how many messages have been sent, and their size together
--   id|<id>                    the number of the message with this id
--   text|, at|<number>         the message as JSON, and when it was sent
--   tags|<number>              its channel, and its sender by name and by box
--   reached|<number>           how many boxes it was put in
--   audience|<number>          the boxes that a broadcast is for, unless it is for all
--   failures|<box><number>     how often that agent has nacked it
--   dead|<number><box>         the failure with which that agent gave it up
--   fetched|<box>              the last broadcast that the agent has looked at
--   known|<box>                set once a message has been addressed to the box
--   unfollowed|<topic><box>    set once the agent has unfollowed the topic
--
-- The sorted set `key.inboxes` holds *shelves*, each a sorted group of items:
--   unacked <box>, seen <box>      the numbers of the messages that the agent has yet to ack, and of all it got
--   broadcast <run>                the numbers of the run's broadcasts
--   dead                           `<number><box>` of each dead letter
--   followers <topic>              boxes
--   waiting <box>, waiting <run>   the wakeups to deliver at the next message, and at the next broadcast
local NUMBER_DIGITS = 12
local ALL_ITEMS = -1
local root = run_field(args.run, 'root')

local function mail_field(name)
  return redis.call('HGET', key.messages(root), name)
end

local function set_mail_field(name, value)
  redis.call('HSET', key.messages(root), name, value)
end

local function shelve(shelf, item)
  redis.call('ZADD', key.inboxes(root), 0, shelf .. '\0' .. item)
end

local function unshelve(shelf, item)
  redis.call('ZREM', key.inboxes(root), shelf .. '\0' .. item)
end

local function is_shelved(shelf, item)
  return redis.call('ZSCORE', key.inboxes(root), shelf .. '\0' .. item)
end

-- Up to `count` items of a shelf: in order from just past `after`, or `backwards` from just before it.
-- With no `after`, they start at the shelf's first item, or backwards at its last.
local function shelf_items(shelf, count, after, backwards)
  local prefix = shelf .. '\0'
  local first, last = group_bounds(shelf)
  local start = after and ('(' .. prefix .. after)
  local found
  if backwards then
    found = redis.call('ZREVRANGEBYLEX', key.inboxes(root), start or last, first, 'LIMIT', 0, count)
  else
    found = redis.call('ZRANGEBYLEX', key.inboxes(root), start or first, last, 'LIMIT', 0, count)
  end
  for index, member in ipairs(found) do found[index] = string.sub(member, #prefix + 1) end
  return found
end

local function put_in_box(box, number)
  shelve('unacked ' .. box, number)
  shelve('seen ' .. box, number)
end

local function has_tag(number, tag)
  return string.find(mail_field('tags|' .. number), tag, 1, true)
end

-- Puts the run's new broadcasts in the box. A broadcast is written once, and each agent fetches it, also one that
-- did not exist when it was sent.
local function fetch_broadcasts(run, box)
  local last_fetched = mail_field('fetched|' .. box)
  for _, number in ipairs(shelf_items('broadcast ' .. run, ALL_ITEMS, last_fetched)) do
    local audience = mail_field('audience|' .. number)
    local is_for_box = not audience or string.find(audience, box, 1, true)
    local is_own = has_tag(number, box)
    if is_for_box and not is_own then put_in_box(box, number) end
    set_mail_field('fetched|' .. box, number)
  end
end

-- Gives a function that adds a message to `entries`, as {message, at, failures}. That function gives false, and adds
-- nothing, once the entries would exceed `room` bytes. The first message is added whatever its size.
local function page_filler(entries, room)
  return function(box, number)
    local text = mail_field('text|' .. number)
    room = room - #text - args.overhead
    if room < 0 and #entries > 0 then return false end
    local sent_at = mail_field('at|' .. number)
    local failures = mail_field('failures|' .. box .. number) or 0
    entries[#entries + 1] = string.format('{"message":%s,"at":%s,"failures":%s}', text, sent_at, failures)
    return true
  end
end

-- The shelf of a topic's followers. Each trial has topics of its own.
local function followers_of(topic)
  return 'followers ' .. topic .. (run_field(args.run, 'head') or '')
end
