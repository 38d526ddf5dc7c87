-- Reads the posts on a run's board, oldest first.
--
-- Arguments: run, count, topic? (its digest), after_seq and after_stamp (only posts later than both are given)
-- Replies: listed, with three entries for each post: its place in the log, its stamp, and its JSON
local ENTRIES_PER_POST = 3

local run = args.run
local flat = {}
for _, post in ipairs(redis.call('ZRANGEBYSCORE', key.board(run), '(' .. args.after_seq, '+inf')) do
  local seq, posted_at, topic = string.match(post, '(%d+)|(%d+)|(.*)')
  local is_on_topic = not args.topic or topic == args.topic
  if is_on_topic and tonumber(posted_at) > tonumber(args.after_stamp) then
    local event = redis.call('XRANGE', key.log(run), seq .. '-0', seq .. '-0')[1]
    local _, _, _, payload = event_fields(event)
    local length = #flat
    flat[length + 1] = seq
    flat[length + 2] = posted_at
    flat[length + 3] = payload_text(run, payload)
    if #flat >= ENTRIES_PER_POST * args.count then break end
  end
end
return reply('listed', flat)
