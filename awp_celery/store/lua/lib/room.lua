-- How much room Redis has. New work is refused before it is full, so that the runs under way have room to end.
-- Python defines NEW_WORK_SHARE, the share of maxmemory from which it is refused.

-- Whether Redis refuses writes for lack of memory. This must come before the script's first write, and changes nothing.
local function is_full()
  local answer = redis.pcall('SET', key.run(''), '', 'XX')
  return type(answer) == 'table' and string.find(answer.err or '', 'OOM', 1, true) ~= nil
end

-- Whether new work is to be refused. A server that will not tell its memory refuses it only once it is full.
local function is_nearly_full()
  if is_full() then return true end
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then return false end
  local function bytes(name)
    return tonumber(string.match(info, '\n' .. name .. ':(%d+)') or 0)
  end
  local limit = bytes('maxmemory')
  return limit > 0 and bytes('used_memory') - bytes('mem_not_counted_for_evict') >= limit * NEW_WORK_SHARE
end
