-- Lists the workers that have been seen within their lease time.
--
-- Arguments: none
-- Replies: listed, with an entry for each, as `announce_worker` stored it
local living = {}
for _, entry in ipairs(redis.call('HVALS', key.workers)) do
  if cjson.decode(entry).until_ms >= now then living[#living + 1] = entry end
end
return reply('listed', living)
