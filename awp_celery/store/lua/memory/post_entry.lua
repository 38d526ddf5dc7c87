--include ledger steps board
-- Adds a post to the run's board, once for each call.
--
-- Arguments: run, step, token, call, topic (its digest), payload (of the board.posted event)
-- Replies:
--   <number>   the post's place in the log
--   refused    the token does not hold the lease
local run = args.run
if not holds_lease(run, args.step, args.token) then return reply('refused') end
local receipt = args.call .. '|post'
local earlier_seq = redis.call('HGET', key.journal(run), receipt)
if earlier_seq then return reply(tonumber(earlier_seq)) end

store_blobs(run)
local seq = emit(run, 'board.posted', args.payload)
index_post(run, seq, args.topic)
redis.call('HSET', key.journal(run), receipt, seq)
return reply(seq)
