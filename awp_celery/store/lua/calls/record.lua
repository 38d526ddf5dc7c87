--include ledger steps
-- Journals a value, with the event that tells of it and the files that it refers to. The first record wins.
--
-- Arguments: run, step, token, call, payload (the record), kind? and event? (the event to log)
-- Replies:
--   recorded   if the call had a record already, the one entry is that record
--   refused    the token does not hold the lease
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end

local is_first_record = write_record(run, step, args.call, args.payload)
if not is_first_record then return reply('recorded', {read_record(run, args.call)}) end
store_blobs(run)
redis.call('HDEL', key.journal(run), intent_field(args.call))
note_progress(run, step)
if args.kind then emit(run, args.kind, args.event) end
return reply('recorded')
