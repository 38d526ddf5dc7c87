-- Reads the records of a suite's epochs, oldest first.
--
-- Arguments: tenant, suite
-- Replies: listed, with two entries for each epoch: when it was first noted, in microseconds, and its record
local suite = args.tenant .. '|' .. args.suite
local listed = redis.call('ZRANGE', key.epochs_at(suite), 0, -1, 'WITHSCORES')
local entries = {}
for i = 1, #listed, 2 do
  entries[i] = listed[i + 1]
  entries[i + 1] = redis.call('HGET', key.epochs(suite), listed[i])
end
return reply('listed', entries)
