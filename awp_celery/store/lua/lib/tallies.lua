-- The fleet's counters. Each moves in the script that does what it counts, so a repeat counts nothing.
-- A field is a JSON list: the counter's name, the workflow, then any other labels.

-- The upper bounds of a histogram's buckets.
local BOUNDS_MS = {10, 50, 250, 1000, 2500, 5000, 10000, 30000, 60000, 120000, 300000, 600000, 3600000}
-- A server may answer to any name, so even the names that were answered for need a bound.
local MOST_MODEL_LABELS = 500
local LONGEST_MODEL_LABEL_BYTES = 200

-- The label under which a model's calls count. A counter lasts for ever, and whoever submits a run can name any model.
-- So a name is a label only once a provider has answered for it.
local function model_label(model, is_answered)
  if redis.call('SISMEMBER', key.model_labels, model) == 1 then return model end
  if not is_answered or #model > LONGEST_MODEL_LABEL_BYTES then return 'other' end
  if redis.call('SCARD', key.model_labels) >= MOST_MODEL_LABELS then return 'other' end
  redis.call('SADD', key.model_labels, model)
  return model
end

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
