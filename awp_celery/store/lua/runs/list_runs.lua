-- Lists root runs, newest first. It looks at a bounded number, so that a rare match does not hold Redis up.
--
-- Arguments:
--   count        the most runs to give
--   wanted       the values that they must have: {workflow?, status?, tenant?}
--   search       text that their id, workflow or tenant must hold, in either case of ASCII letters
--   before?      the run after which the list goes on
--   before_ms?   when that run was created, in case it has been deleted since
-- Replies, with the runs as entries (see `store.listing.Listed`):
--   {before, before_ms}   where to go on from
--   {}                    the list is at its end, or `count` runs were found
--   unknown               there is no run `before`
local MOST_LOOKED_AT = 1000

local start = 0
if args.before then
  local rank = redis.call('ZREVRANK', key.runs, args.before)
  if rank then
    start = rank + 1
  elseif args.before_ms then
    start = redis.call('ZCOUNT', key.runs, '(' .. args.before_ms, '+inf')
  else
    return reply('unknown')
  end
end

local function is_wanted(listed)
  for name, value in pairs(args.wanted) do
    if listed[name] ~= value then return false end
  end
  local names = table.concat({listed.run_id, listed.workflow, listed.tenant or ''}, '\n')
  return string.find(string.lower(names), string.lower(args.search), 1, true) ~= nil
end

local page = redis.call('ZREVRANGE', key.runs, start, start + MOST_LOOKED_AT - 1, 'WITHSCORES')
local found = {}
local run, created_ms
for i = 1, #page, 2 do
  run, created_ms = page[i], page[i + 1]
  local workflow, status, tenant, priority =
    unpack(redis.call('HMGET', key.run(run), 'workflow', 'status', 'tenant', 'priority'))
  local listed = {run_id = run, created_ms = tonumber(created_ms), workflow = workflow, status = status,
    tenant = tenant or nil, priority = priority or 'normal'}
  if workflow and is_wanted(listed) then found[#found + 1] = cjson.encode(listed) end
  if #found == args.count then return reply({}, found) end
end
local may_be_more = #page == 2 * MOST_LOOKED_AT
if may_be_more then return reply({before = run, before_ms = created_ms}, found) end
return reply({}, found)
