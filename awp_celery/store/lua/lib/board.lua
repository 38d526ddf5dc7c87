-- Indexes into the log, so that a step reads the board, a digest or a skill without folding the run.
local function index_post(run, seq, topic)
  redis.call('ZADD', key.board(run), seq, seq .. '|' .. stamp .. '|' .. topic)
end

local function index_draft(run, seq, draft)
  if draft.topic then index_post(run, seq, draft.topic) end
  if draft.shelf then redis.call('HSET', key[draft.shelf](field(run, 'root')), draft.name, draft.payload) end
end
