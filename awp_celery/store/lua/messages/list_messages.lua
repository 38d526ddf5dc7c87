--include ledger steps inbox
-- Gives what an agent has been sent, acked or not, newest first.
-- args: run, step, token, box, count, room, overhead, and either id or tags (a message must have them all).
-- Replies: {more} (with the messages), refused.
local box, entries = args.box, {}
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
fetch_broadcasts(args.run, box)
local shelf, add = 'seen ' .. box, filling(entries, args.room)

if args.id then
  local number = get('id|' .. args.id)
  if number and is_shelved(shelf, number) then add(box, number) end
  return reply({more = false}, entries)
end

local function is_wanted(number)
  for _, tag in ipairs(args.tags) do
    if not string.find(get('tags|' .. number), tag, 1, true) then return false end
  end
  return true
end

local numbers = {}
repeat
  numbers = items(shelf, 200, numbers[#numbers], true)
  for _, number in ipairs(numbers) do
    if is_wanted(number) and (#entries == args.count or not add(box, number)) then
      return reply({more = true}, entries)
    end
  end
until #numbers == 0
return reply({more = false}, entries)
