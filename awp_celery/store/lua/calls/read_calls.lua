--include journal
-- Reads all that one generation of a step has recorded, in the order it was recorded.
--
-- Arguments: run, step, generation
-- Replies: read, with two entries for each call: its id and its record
local flat = {}
for _, call in ipairs(list_entries(args.run, calls_list(args.step, args.generation))) do
  local record = read_record(args.run, call)
  if record then
    flat[#flat + 1] = call
    flat[#flat + 1] = record
  end
end
return reply('read', flat)
