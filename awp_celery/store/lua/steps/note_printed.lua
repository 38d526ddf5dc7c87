--include steps
-- Logs a piece of what a step's code has printed, unless a replay has logged it before or the attempt has printed enough.
-- It is no progress, so a step that prints and then kills its worker is still given up.
--
-- Arguments: run, step, token, attempt, piece (its id within the attempt), size, most (the attempt's room), event
-- Replies:
--   logged    also if the piece was logged before
--   full      the attempt has no room for it
--   refused   the token does not hold the lease
local run, step = args.run, args.step
if not holds_lease(run, step, args.token) then return reply('refused') end

local size_field = 'printed:' .. args.attempt
local piece_field = size_field .. ':' .. args.piece
if step_field(run, step, piece_field) then return reply('logged') end

local printed = tonumber(step_field(run, step, size_field) or 0) + args.size
if printed > args.most then return reply('full') end
redis.call('HSET', step_key(run, step), size_field, printed, piece_field, 1)
store_blobs(run)
emit(run, 'step.printed', args.event)
return reply('logged')
