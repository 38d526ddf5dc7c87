-- Totals of what calls were charged, which stay when their runs have gone. Each UTC day has one hash,
-- `key.spend(day)`, where `day` counts from 1970. It has two kinds of field:
--
--   ["<workflow>","<tenant>","<model>"]   the amounts of `store.spend.Amounts`, in order, with spaces between them
--   models|<tenant>|<workflow>            how many models have a field of their own there
--
-- The workflow is the root run's, and the tenant is empty if there is none. The amounts are added here and not by
-- HINCRBY, which would take a command for each, and would stop the script halfway if one overflowed.
local SPEND_DAY_MS = 86400000
-- Code that calls the metered endpoint names its own models, so their number and length need a bound.
local MOST_MODELS_A_DAY = 100
local LONGEST_MODEL_BYTES = 200
local OTHER_MODELS = '(other)'
-- One sweep removes no more than so many days.
local SPEND_REMOVAL_BATCH = 20

local function spend_day(ms)
  return math.floor(ms / SPEND_DAY_MS)
end

local function shortened_model(model)
  if #model <= LONGEST_MODEL_BYTES then return model end
  -- The cut may fall inside a character of several bytes.
  local whole_characters = string.gsub(string.sub(model, 1, LONGEST_MODEL_BYTES), '[\192-\255][\128-\191]*$', '')
  return whole_characters .. '...'
end

-- Gives the field that this run's calls of the model count in, and what it holds, which is false if it is new.
local function spend_field(day, run, model)
  local root = run_field(run, 'root')
  local workflow, tenant = run_field(root, 'workflow') or '', run_field(root, 'tenant') or ''
  local field = cjson.encode({workflow, tenant, shortened_model(model)})
  local stored = redis.call('HGET', key.spend(day), field)
  if stored then return field, stored end

  local count_field = 'models|' .. tenant .. '|' .. workflow
  if tonumber(redis.call('HGET', key.spend(day), count_field) or 0) >= MOST_MODELS_A_DAY then
    field = cjson.encode({workflow, tenant, OTHER_MODELS})
    return field, redis.call('HGET', key.spend(day), field)
  end
  redis.call('HINCRBY', key.spend(day), count_field, 1)
  redis.call('ZADD', key.spend_days, day, day)
  return field, false
end

-- Adds a call to the totals. `call` is the data of its model.called event. It counts on the day on which it was
-- reserved, as it does for its tenant's limit. A call that was charged nothing does not count.
local function add_spend(run, call, reserved_at, is_cost_estimated)
  local tokens, micro_usd = call.tokens, call.micro_usd or 0
  if tokens == 0 and micro_usd == 0 then return end
  local estimated_tokens = call.estimated and tokens or 0
  local estimated_micro_usd = is_cost_estimated and micro_usd or 0
  local unpriced_tokens = call.micro_usd and 0 or tokens
  local amounts = {1, tokens, micro_usd, estimated_tokens, estimated_micro_usd, unpriced_tokens}

  local day = spend_day(reserved_at)
  local field, stored = spend_field(day, run, call.model)
  local next_stored = string.gmatch(stored or '', '%S+')
  for place, amount in ipairs(amounts) do
    -- Lua's own way to write a number keeps only 14 digits.
    amounts[place] = string.format('%.0f', amount + tonumber(stored and next_stored() or 0))
  end
  redis.call('HSET', key.spend(day), field, table.concat(amounts, ' '))
end

-- Removes the days that ended longer ago than the retention.
local function expire_spend()
  local last_expired = spend_day(now) - SPEND_RETENTION_DAYS - 1
  local expired = redis.call('ZRANGEBYSCORE', key.spend_days, '-inf', last_expired, 'LIMIT', 0, SPEND_REMOVAL_BATCH)
  for _, day in ipairs(expired) do
    redis.call('UNLINK', key.spend(day))
    redis.call('ZREM', key.spend_days, day)
  end
end
