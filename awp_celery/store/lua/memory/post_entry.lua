--include ledger steps board
-- Adds an entry to the run's board, once for each call.
-- args: run, step, token, call, topic (its hash), payload.  Replies with the entry's place in the log, or: refused.
local run = args.run
if not holds_lease(run, args.step, args.token) then return reply('refused') end
local receipt = args.call .. '|post'
local seq = redis.call('HGET', key.journal(run), receipt)
if not seq then
  store_blobs(run)
  seq = emit(run, 'board.posted', args.payload)
  index_post(run, seq, args.topic)
  redis.call('HSET', key.journal(run), receipt, seq)
end
return reply(tonumber(seq))
