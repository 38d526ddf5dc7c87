--include journal
-- args: run, step, generation.  Replies with pairs of call id and record, in the order they were recorded.
local flat = {}
for _, call in ipairs(list_entries(args.run, calls_list(args.step, args.generation))) do
  local record = read_record(args.run, call)
  if record then
    flat[#flat + 1] = call
    flat[#flat + 1] = record
  end
end
return reply('read', flat)
