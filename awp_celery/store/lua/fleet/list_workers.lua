-- Replies with the entries of the workers that have been seen within their lease time.
local living = {}
for _, entry in ipairs(redis.call('HVALS', key.workers)) do
  if cjson.decode(entry).until_ms >= now then living[#living + 1] = entry end
end
return reply('listed', living)
