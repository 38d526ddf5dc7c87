--include ledger steps memory
-- Appends to an owner's long-term text, or to today's log, once for each id.
-- args: run, step, token, owner, id, text, lines, tier? (absent: today's log), retention_days, max_bytes.
-- Replies: {day, lines} as first written, full, refused.
if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local receipt = args.id .. '|memory'
local earlier = redis.call('HGET', key.journal(args.run), receipt)
if earlier then return reply(cjson.decode(earlier)) end

local target = key.memory(args.owner .. '|' .. (args.tier or today))
local text = args.text .. '\n\n'
if not args.tier then
  local second = math.floor(now % DAY_MS / 1000)
  text = string.format('### %02d:%02d:%02d\n', second / 3600, second / 60 % 60, second % 60) .. text
end
if redis.call('STRLEN', target) + #text > args.max_bytes then return reply('full') end
if args.lines > 0 then redis.call('APPEND', target, text) end

if not args.tier then
  for _, day in ipairs(redis.call('ZRANGEBYSCORE', days_key, '-inf', oldest_kept - 1)) do
    redis.call('DEL', key.memory(args.owner .. '|' .. day))
    redis.call('ZREM', days_key, day)
  end
  redis.call('ZADD', days_key, today, today)
  -- The logs of a workflow that never runs again go too.
  for _, name in ipairs({target, days_key}) do
    if retention > 0 then
      redis.call('EXPIREAT', name, (today + retention + 1) * 86400)
    else
      redis.call('PERSIST', name)
    end
  end
end
local written = {day = today, lines = args.lines}
redis.call('HSET', key.journal(args.run), receipt, cjson.encode(written))
return reply(written)
