-- Which of the daily logs of `args.owner` are kept. Days are counted from 1970, in UTC.
-- A log is kept for `args.retention_days` after its day, or with 0, for ever.
local DAY_MS = 86400000
local today = math.floor(now / DAY_MS)
local retention = math.min(args.retention_days, today)
local oldest_kept = 0
if retention > 0 then oldest_kept = today - retention end
local days_key = key.memory_days(args.owner)
