-- Whether the log still holds the event a caller has folded up to. A failover can roll it back.
local function log_reaches(run, seq, seq_stamp)
  if seq == 0 then return true end
  local entry = redis.call('XRANGE', key.log(run), seq .. '-0', seq .. '-0')[1]
  return entry ~= nil and entry[2][4] == seq_stamp
end

-- Up to `count` events after `seq`, flat: format, stamp, kind, JSON.
local function tail(run, seq, count)
  local flat = {}
  for _, entry in ipairs(redis.call('XRANGE', key.log(run), (seq + 1) .. '-0', '+', 'COUNT', count)) do
    local values, n = entry[2], #flat
    flat[n + 1], flat[n + 2], flat[n + 3] = values[2], values[4], values[6]
    flat[n + 4] = payload_text(run, values[8])
  end
  return flat
end

-- Saves a worker a read: the events after `args.seq`, if it asked for them and they are few.
local function short_tail(run)
  if args.seq and field(run, 'seq') - args.seq <= 32 and log_reaches(run, args.seq, args.stamp) then
    return tail(run, args.seq, 32)
  end
end
