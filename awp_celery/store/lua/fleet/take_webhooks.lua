-- Takes the notices that are due by moving them later, so that they come due again if the taker dies.
--
-- A *receiver* is one tenant's URLs on one host and port. A notice whose receiver has no room with this taker joins
-- that receiver's line, so that no later look has to get past it. It also keeps its place in its due set, a while
-- later, where an earlier release finds it. A line's members are `<receiver>\0<when it arose>|<attempt>|<id>`.
--
-- Arguments:
--   hold_ms         how much later
--   sending         by receiver, how many notices the taker has in flight
--   most            how many it may have in all
--   most_for_one    and for one receiver; once half of `most` are in flight, only idle receivers get any
-- Replies: {more}, whether to look again at once. The entries are pairs of a receiver and a notice (see
-- `store.webhooks.Notice`).
local MOST_LOOKED_AT = 300
local LINE_RECHECK_MS = 60000

local sending = args.sending
local in_flight = 0
for _, count in pairs(sending) do in_flight = in_flight + count end
local taken = {}
local looked_at = 0

local function may_look()
  return in_flight < args.most and looked_at < MOST_LOOKED_AT
end

local function has_room(receiver)
  local bound = in_flight < args.most / 2 and args.most_for_one or 1
  return (sending[receiver] or 0) < bound
end

local function receiver_of(notice)
  local origin = string.match(notice.url, '//([^/?#]*)') or ''
  return redis.sha1hex((run_field(notice.run, 'tenant') or '') .. '|' .. string.lower(origin))
end

local function place_in_line(receiver, notice)
  local arose_ms = notice.ended_ms or notice.began_ms
  return receiver .. '\0' .. string.format('%013d|%d|', arose_ms, notice.attempt) .. notice.id
end

local function look_at(id)
  looked_at = looked_at + 1
  local stored = redis.call('HGET', key.webhooks, id)
  return stored and cjson.decode(stored)
end

local function put_off(notice, delay_ms)
  redis.call('ZADD', notice.wait and key.wait_webhooks_due or key.webhooks_due, now + delay_ms, notice.id)
end

local function take(receiver, notice)
  redis.call('ZREM', key.webhook_lines, place_in_line(receiver, notice))
  notice.attempt = notice.attempt + 1
  local text = cjson.encode(notice)
  redis.call('HSET', key.webhooks, notice.id, text)
  put_off(notice, args.hold_ms)
  sending[receiver] = (sending[receiver] or 0) + 1
  in_flight = in_flight + 1
  taken[#taken + 1] = receiver
  taken[#taken + 1] = text
end

-- The lines come first, since they hold the older notices.
local from = '-'
while may_look() do
  local place = redis.call('ZRANGEBYLEX', key.webhook_lines, from, '+', 'LIMIT', 0, 1)[1]
  if not place then break end
  local receiver, attempt, id = string.match(place, '^(%x+)%z%d+|(%d+)|(.*)$')
  if has_room(receiver) then
    redis.call('ZREM', key.webhook_lines, place)
    local notice = look_at(id)
    -- An earlier release may have tried it meanwhile.
    if notice and notice.attempt == tonumber(attempt) then take(receiver, notice) end
  else
    local _, end_of_line = group_bounds(receiver)
    from = end_of_line
  end
end

for _, due in ipairs({key.webhooks_due, key.wait_webhooks_due}) do
  for _, id in ipairs(redis.call('ZRANGEBYSCORE', due, '-inf', now, 'LIMIT', 0, MOST_LOOKED_AT)) do
    if not may_look() then break end
    local notice = look_at(id)
    local receiver = receiver_of(notice)
    if has_room(receiver) then
      take(receiver, notice)
    else
      redis.call('ZADD', key.webhook_lines, 0, place_in_line(receiver, notice))
      put_off(notice, LINE_RECHECK_MS)
    end
  end
end
return reply({more = looked_at >= MOST_LOOKED_AT}, taken)
