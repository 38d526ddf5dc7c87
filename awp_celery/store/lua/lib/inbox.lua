-- Needs `steps`. A run tree's messages are numbered as they are sent, and each is stored once.
-- `key.inboxes` holds sorted shelves of them. A box is an agent's inbox; boxes and topics come as hashes.
--   unacked <box>, seen <box>, broadcast <run>, dead:  message numbers
--   followers <topic>:  boxes          waiting <box>, waiting <run>:  names of wakeups
local root = field(args.run, 'root')

local function get(name) return redis.call('HGET', key.messages(root), name) end
local function set(name, value) redis.call('HSET', key.messages(root), name, value) end

local function shelve(shelf, item) redis.call('ZADD', key.inboxes(root), 0, shelf .. '\0' .. item) end
local function unshelve(shelf, item)
  return redis.call('ZREM', key.inboxes(root), shelf .. '\0' .. item) == 1
end
local function is_shelved(shelf, item) return redis.call('ZSCORE', key.inboxes(root), shelf .. '\0' .. item) end

-- In order from just past `after`, or backwards from just before it. A `count` of -1 gives all.
local function items(shelf, count, after, backwards)
  local first, last = '[' .. shelf .. '\0', '(' .. shelf .. '\1'
  local start = after and '(' .. shelf .. '\0' .. after
  local found = backwards
    and redis.call('ZREVRANGEBYLEX', key.inboxes(root), start or last, first, 'LIMIT', 0, count)
    or redis.call('ZRANGEBYLEX', key.inboxes(root), start or first, last, 'LIMIT', 0, count)
  for index, each in ipairs(found) do found[index] = string.sub(each, #shelf + 2) end
  return found
end

local function put_in(box, number)
  shelve('unacked ' .. box, number)
  shelve('seen ' .. box, number)
end

-- A broadcast is written once, and each agent fetches it, also one that did not exist when it was sent.
local function fetch_broadcasts(run, box)
  for _, number in ipairs(items('broadcast ' .. run, -1, get('fetched|' .. box))) do
    local audience, own = get('audience|' .. number), string.find(get('tags|' .. number), box, 1, true)
    if not own and (not audience or string.find(audience, box, 1, true)) then put_in(box, number) end
    set('fetched|' .. box, number)
  end
end

-- Gives a function that adds a message to `entries`, or says false once they would pass `room` bytes.
local function filling(entries, room)
  return function(box, number)
    local text = get('text|' .. number)
    room = room - #text - args.overhead
    if room < 0 and #entries > 0 then return false end
    entries[#entries + 1] = string.format('{"message":%s,"at":%s,"failures":%s}',
      text, get('at|' .. number), get('failures|' .. box .. number) or 0)
    return true
  end
end
