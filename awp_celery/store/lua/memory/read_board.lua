-- args: run, topic? (its hash), after_seq, after_stamp, count.
-- Replies with up to `count` entries, oldest first and flat: seq, stamp, JSON.
local run, flat = args.run, {}
for _, member in ipairs(redis.call('ZRANGEBYSCORE', key.board(run), '(' .. args.after_seq, '+inf')) do
  local seq, at, topic = string.match(member, '(%d+)|(%d+)|(.*)')
  if tonumber(at) > tonumber(args.after_stamp) and topic == (args.topic or topic) then
    local event = redis.call('XRANGE', key.log(run), seq .. '-0', seq .. '-0')[1][2]
    local n = #flat
    flat[n + 1], flat[n + 2], flat[n + 3] = seq, at, payload_text(run, event[8])
    if #flat >= 3 * args.count then break end
  end
end
return reply('listed', flat)
