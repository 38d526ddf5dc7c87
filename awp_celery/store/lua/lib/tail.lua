-- Reads the end of a run's log, from the last event that the caller has.
local SHORT_TAIL_EVENTS = 32

-- Whether the log still holds the event that a caller has folded up to. A failover can roll it back.
local function log_reaches(run, seq, seq_stamp)
  if seq == 0 then return true end
  local event = redis.call('XRANGE', key.log(run), seq .. '-0', seq .. '-0')[1]
  if not event then return false end
  local _, event_stamp = event_fields(event)
  return event_stamp == seq_stamp
end

-- Up to `count` events after `seq`, in one flat list with five items for each: format, stamp, kind, JSON, and a digest.
-- That is empty, unless `args.outlines` is set and the JSON is only the outline of the data that has this digest.
local function tail(run, seq, count)
  local flat = {}
  for _, event in ipairs(redis.call('XRANGE', key.log(run), (seq + 1) .. '-0', '+', 'COUNT', count)) do
    local format, event_stamp, kind, payload, outline = event_fields(event)
    outline = args.outlines and outline
    local length = #flat
    flat[length + 1] = format
    flat[length + 2] = event_stamp
    flat[length + 3] = kind
    flat[length + 4] = payload_text(run, outline or payload)
    flat[length + 5] = outline and payload or ''
  end
  return flat
end

-- The events after `args.seq`, if the worker asked for them and they are few, and otherwise nil. It saves a read.
local function short_tail(run)
  if not args.seq then return nil end
  local unread = run_field(run, 'seq') - args.seq
  if unread <= SHORT_TAIL_EVENTS and log_reaches(run, args.seq, args.stamp) then
    return tail(run, args.seq, SHORT_TAIL_EVENTS)
  end
end
