--include retention archive
-- Takes ended trees for the caller to move, and names their objects. Each is the caller's for a lease's time.
--
-- Arguments:
--   after_ms   how long ago a run must have ended
--   count      the most to take
--   marker     the marker that the caller has found in its archive
--   token      a random text, from which the names are made
-- Replies:
--   {more}         whether to look again at once; the entries are the moves (see `store.archive.moving.Move`)
--   other_marker   the fleet's marker is not the caller's
local MOST_LOOKED_AT = 500

go_on_if_full()
local marker, passed = unpack(redis.call('HMGET', key.archive, 'marker', 'passed'))
if marker ~= args.marker then return reply('other_marker') end
redis.call('ZREMRANGEBYSCORE', key.archive_holds, '-inf', now)

local function can_move(root)
  if redis.call('ZSCORE', key.archive_holds, root) or is_newer(root) then return false end
  local seq, ended, notice = unpack(redis.call('HMGET', key.run(root), 'seq', 'ended', 'webhook_id'))
  local is_being_told = notice and redis.call('HEXISTS', key.webhooks, notice) == 1
  return seq and ended and not is_being_told
end

local function take(root)
  local id = redis.sha1hex(args.token .. root)
  local path = string.sub(id, 1, 2) .. '/' .. id .. '.zip'
  local move = {root = root, seq = run_field(root, 'seq'), bundle = run_field(root, 'bundle') or '',
    object = 'runs/' .. path, bundle_object = 'bundles/' .. path}
  redis.call('HSET', key.run(root), 'moving_to', move.object)
  redis.call('ZADD', key.archive_holds, now + LEASE_MS, root)
  redis.call('ZADD', key.archive_writing, now + LEASE_MS, move.object, now + LEASE_MS, move.bundle_object)
  return cjson.encode(move)
end

-- The runs that cannot move yet stay at the front. `passed` counts them, so that the next call looks behind them.
passed = tonumber(passed or 0)
local due = redis.call('ZCOUNT', key.ended, '-inf', now - args.after_ms)
local last = math.min(due, passed + MOST_LOOKED_AT) - 1
local moves = {}
if passed <= last then
  for _, root in ipairs(redis.call('ZRANGE', key.ended, passed, last)) do
    if #moves == args.count then break end
    if can_move(root) then moves[#moves + 1] = take(root) else passed = passed + 1 end
  end
end
local more = passed + #moves < due
redis.call('HSET', key.archive, 'passed', more and passed or 0, 'after_ms', args.after_ms)
return reply({more = more}, moves)
