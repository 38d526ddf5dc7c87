-- The fleet's counters. Each moves in the script that does what it counts, so a repeat counts nothing.
-- A field is a JSON list: the counter's name, the workflow, then any other labels.
local BOUNDS_MS = {10, 50, 250, 1000, 2500, 5000, 10000, 30000, 60000, 120000, 300000, 600000, 3600000}

local function tally(run, name, amount, ...)
  if amount > 0 then
    redis.call('HINCRBY', key.tallies, cjson.encode({name, field(run, 'workflow') or '', ...}), amount)
  end
end

local function tally_time(run, name, ms, label)
  local bound = '+Inf'
  for _, each in ipairs(BOUNDS_MS) do
    if ms <= each then
      bound = tostring(each)
      break
    end
  end
  tally(run, name, 1, label, bound)
  tally(run, name, math.floor(ms), label, 'sum')
end
