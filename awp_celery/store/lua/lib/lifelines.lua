-- Ties a lease to the life of its process, so that the step of a dead one need not sit out the lease.
--
-- A process's *lifeline* is a connection that is subscribed to a channel named after it. The kernel closes that
-- however the process ends. A lease is *tied* while `key.tied` has `<lifeline>\0<entry>`, and the reaper takes a
-- tied lease early once its lifeline has stayed closed: see `takeovers`.
--
-- A closed connection is not proof of death, so any doubt unties, and an untied lease simply lasts its full time.
-- Only a claim or a renewal ties, and only while the lifeline is open.
local open_lifelines = {}

-- Whether Redis has the lifeline's connection. If this user may not ask, no lifeline is ever open.
local function is_lifeline_open(lifeline)
  if open_lifelines[lifeline] == nil then
    local _, subscribers = unpack(redis.pcall('PUBSUB', 'NUMSUB', key.lifeline(lifeline)))
    open_lifelines[lifeline] = (subscribers or 0) > 0
  end
  return open_lifelines[lifeline]
end

local function tie_of(lifeline, entry)
  return lifeline .. '\0' .. entry
end

-- Call this when the holder of the step's lease has shown that it lives.
local function renew_tie(entry)
  local lifeline = redis.call('HGET', key.step(entry), 'lifeline')
  if not lifeline then return end
  if is_lifeline_open(lifeline) then
    redis.call('ZADD', key.tied, 0, tie_of(lifeline, entry))
  else
    redis.call('ZREM', key.tied, tie_of(lifeline, entry))
  end
end

-- Notes which process works under the step's lease. A token that a worker makes is `<lifeline>.<random>`, and
-- `holder` is either such a token or a lifeline.
local function tie_lease(entry, holder)
  local lifeline = string.match(holder, '^[^.]*')
  redis.call('HSET', key.step(entry), 'lifeline', lifeline)
  if is_lifeline_open(lifeline) then redis.call('ZADD', key.tied, 0, tie_of(lifeline, entry)) end
end

-- Notes that no process's end is the end of the step's lease.
local function drop_tie(entry)
  local lifeline = redis.call('HGET', key.step(entry), 'lifeline')
  if not lifeline then return end
  redis.call('HDEL', key.step(entry), 'lifeline')
  redis.call('ZREM', key.tied, tie_of(lifeline, entry))
end
