-- Indexes into the log, so that a step reads the board, a digest or a skill without folding the run.

local function index_post(run, seq, topic)
  redis.call('ZADD', key.board(run), seq, seq .. '|' .. stamp .. '|' .. topic)
end

-- Indexes an event that the engine decided on, if it is a board post or belongs on a shelf (digests or skills).
local function index_draft(run, seq, draft)
  if draft.topic then index_post(run, seq, draft.topic) end
  if draft.shelf then
    local shelf = key[draft.shelf](head_of(run))
    local payload = split_payload(draft.payload)
    redis.call('HSET', shelf, draft.name, payload)
  end
end
