--include ledger steps inbox
-- Gives the messages that an agent has been sent, acked or not, newest first.
--
-- Arguments: run, step, token, box, room and overhead (see `page_filler`), and either of:
--   id            the one message to give
--   count, tags   the most messages to give, and the tags that each must have
-- Replies:
--   {more}    whether any were left out; the entries are the messages
--   refused   the token does not hold the lease
local SEARCH_BATCH = 200

local box = args.box
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
fetch_broadcasts(args.run, box)
local shelf = 'seen ' .. box
local entries = {}
local add = page_filler(entries, args.room)

if args.id then
  local number = mail_field('id|' .. args.id)
  if number and is_shelved(shelf, number) then add(box, number) end
  return reply({more = false}, entries)
end

local function is_wanted(number)
  for _, tag in ipairs(args.tags) do
    if not has_tag(number, tag) then return false end
  end
  return true
end

local oldest_seen
repeat
  local numbers = shelf_items(shelf, SEARCH_BATCH, oldest_seen, true)
  for _, number in ipairs(numbers) do
    if is_wanted(number) then
      local was_added = #entries ~= args.count and add(box, number)
      if not was_added then return reply({more = true}, entries) end
    end
    oldest_seen = number
  end
until #numbers == 0
return reply({more = false}, entries)
