--include ledger steps inbox
-- Reads a page of the tree's dead letters, in the order they were sent.
--
-- Arguments: run, count, overhead (see `page_filler`), after? (the reply to the page before)
-- Replies with where to go on from, or with false if the page is empty. Each letter has two entries: the message,
-- and its last failure.
if not root then return reply(false) end
local dead = shelf_items('dead', args.count, args.after)
local entries = {}
local add = page_filler(entries, math.huge)
for _, item in ipairs(dead) do
  local number = string.sub(item, 1, NUMBER_DIGITS)
  local box = string.sub(item, NUMBER_DIGITS + 1)
  add(box, number)
  entries[#entries + 1] = mail_field('dead|' .. item)
end
return reply(dead[#dead] or false, entries)
