--include journal
-- args: run, owner.  Replies with pairs of a side effect that was begun and its record, which is `null` if it has none.
local flat = {}
for _, entry in ipairs(list_entries(field(args.run, 'root'), 'effects|' .. args.owner)) do
  local effect = cjson.decode(entry)
  flat[#flat + 1] = entry
  flat[#flat + 1] = read_record(effect.run, effect.call) or 'null'
end
return reply('read', flat)
