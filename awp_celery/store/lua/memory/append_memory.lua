--include ledger steps memory
-- Appends to an owner's long-term text, or to today's log, once for each id.
--
-- Arguments: run, step, token, owner, id, text, retention_days, and
--   lines       how many lines the text has; with 0 nothing is appended
--   tier?       `long_term`, or absent for today's log
--   max_bytes   the size limit of what it is appended to
-- Replies:
--   {day, lines}   as when this id was first written
--   full           it would exceed `max_bytes`
--   refused        the token does not hold the lease
local DAY_SECONDS = 86400

if not holds_lease(args.run, args.step, args.token) then return reply('refused') end
local receipt = args.id .. '|memory'
local earlier = redis.call('HGET', key.journal(args.run), receipt)
if earlier then return reply(cjson.decode(earlier)) end

local is_daily = not args.tier
local target = key.memory(args.owner .. '|' .. (args.tier or today))
local text = args.text .. '\n\n'
if is_daily then
  local second = math.floor(now % DAY_MS / 1000)
  local heading = string.format('### %02d:%02d:%02d\n', second / 3600, second / 60 % 60, second % 60)
  text = heading .. text
end
if redis.call('STRLEN', target) + #text > args.max_bytes then return reply('full') end
if args.lines > 0 then redis.call('APPEND', target, text) end

if is_daily then
  for _, day in ipairs(redis.call('ZRANGEBYSCORE', days_key, '-inf', oldest_kept - 1)) do
    redis.call('DEL', key.memory(args.owner .. '|' .. day))
    redis.call('ZREM', days_key, day)
  end
  redis.call('ZADD', days_key, today, today)
  -- The keys also expire by themselves, so that the logs of a workflow that never runs again go too.
  for _, name in ipairs({target, days_key}) do
    if retention > 0 then
      redis.call('EXPIREAT', name, (today + retention + 1) * DAY_SECONDS)
    else
      redis.call('PERSIST', name)
    end
  end
end
local written = {day = today, lines = args.lines}
redis.call('HSET', key.journal(args.run), receipt, cjson.encode(written))
return reply(written)
