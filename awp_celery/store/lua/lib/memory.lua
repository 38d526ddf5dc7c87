-- Days are counted from 1970, in UTC. A log is kept for `args.retention_days` after its day; 0 is for ever.
local DAY_MS = 86400000
local today = math.floor(now / DAY_MS)
local retention = math.min(args.retention_days, today)
local oldest_kept = retention > 0 and today - retention or 0
local days_key = key.memory_days(args.owner)
