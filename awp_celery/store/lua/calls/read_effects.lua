--include journal
-- Reads the side effects that an owner in the run's tree has begun.
--
-- Arguments: run, owner
-- Replies: read, with two entries for each effect: the effect, and its call's record, or `null` if it has none
local root = run_field(args.run, 'root')
local flat = {}
for _, entry in ipairs(list_entries(root, effects_list(args.owner))) do
  local effect = cjson.decode(entry)
  flat[#flat + 1] = entry
  flat[#flat + 1] = read_record(effect.run, effect.call) or 'null'
end
return reply('read', flat)
