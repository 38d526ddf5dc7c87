--include waits
-- Lists the steps that wait for a signal, oldest first. It looks at a bounded number, as `list_runs` does.
--
-- Arguments:
--   count    the most waits to give
--   wanted   the values that their root runs must have: {workflow?, tenant?}
--   start    how many entries of the index to pass over
-- Replies, with two entries for each wait, which are a `store.waits.Indexed` and its event's payload:
--   {start}   where to go on from
--   {}        the index is at its end, or `count` waits were found
local MOST_LOOKED_AT = 500

local page = redis.call('ZRANGE', key.waits, args.start, args.start + MOST_LOOKED_AT - 1)
local found = {}
local kept = 0
for _, entry in ipairs(page) do
  local run, step = split_entry(entry)
  local sleeper, asks_for, seq, since_ms =
    unpack(redis.call('HMGET', step_key(run, step), 'sleeper', 'asks_for', 'asks_seq', 'asks_since'))
  if not sleeper or sleeper ~= asks_for then
    redis.call('ZREM', key.waits, entry)
  else
    kept = kept + 1
    local root = run_field(run, 'root')
    local workflow, tenant = run_field(root, 'workflow'), run_field(root, 'tenant')
    local is_wanted = (args.wanted.workflow or workflow) == workflow and (args.wanted.tenant or tenant) == tenant
    if is_wanted and not run_field(run, 'stopping') then
      local _, _, _, payload = event_fields(redis.call('XRANGE', key.log(run), seq, seq)[1])
      found[#found + 1] = cjson.encode({run = root, asking_run = run, step = step, workflow = workflow,
        tenant = tenant or nil, since_ms = tonumber(since_ms), now_ms = now})
      found[#found + 1] = payload
      if #found == 2 * args.count then return reply({}, found) end
    end
  end
end
if #page == MOST_LOOKED_AT then return reply({start = args.start + kept}, found) end
return reply({}, found)
