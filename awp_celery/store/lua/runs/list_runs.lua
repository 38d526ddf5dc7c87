-- Lists root runs, newest first. It looks at a bounded number, so that a rare match does not hold Redis up.
-- args: count, wanted: {workflow?, status?, tenant?}, and where to go on from: before? (a run), before_ms? (its time).
-- Replies with the runs as JSON and {before, before_ms}, or {} at the end of the list; or: unknown.
local LOOK = 1000
local start, found = 0, {}
if args.before then
  local rank = redis.call('ZREVRANK', key.runs, args.before)
  if not rank and not args.before_ms then return reply('unknown') end
  start = rank and rank + 1 or redis.call('ZCOUNT', key.runs, '(' .. args.before_ms, '+inf')
end

local page = redis.call('ZREVRANGE', key.runs, start, start + LOOK - 1, 'WITHSCORES')
for i = 1, #page, 2 do
  local row = redis.call('HMGET', key.run(page[i]), 'workflow', 'status', 'tenant', 'priority')
  local run = {run_id = page[i], created_ms = tonumber(page[i + 1]), workflow = row[1], status = row[2],
    tenant = row[3] or nil, priority = row[4] or 'normal'}
  local matches = run.workflow
  for name, value in pairs(args.wanted) do matches = matches and run[name] == value end
  if matches then found[#found + 1] = cjson.encode(run) end
  if #found == args.count then return reply({}, found) end
end
return reply(#page == 2 * LOOK and {before = page[#page - 1], before_ms = page[#page]} or {}, found)
