-- The fleet's counters. Each moves in the script that does what it counts, so a repeat counts nothing.
-- A field is a JSON list: the counter's name, the workflow, then any other labels.

-- The upper bounds of a histogram's buckets.
local BOUNDS_MS = {10, 50, 250, 1000, 2500, 5000, 10000, 30000, 60000, 120000, 300000, 600000, 3600000}

-- Adds `amount` to a counter. Any further arguments are its labels.
local function tally(run, name, amount, ...)
  if amount > 0 then
    local counter = cjson.encode({name, run_field(run, 'workflow') or '', ...})
    redis.call('HINCRBY', key.tallies, counter, amount)
  end
end

-- Counts a duration in its bucket of a histogram, and adds it to the histogram's sum.
local function tally_time(run, name, ms, label)
  local bucket = '+Inf'
  for _, bound in ipairs(BOUNDS_MS) do
    if ms <= bound then
      bucket = tostring(bound)
      break
    end
  end
  tally(run, name, 1, label, bucket)
  tally(run, name, math.floor(ms), label, 'sum')
end
