-- Reads a page of all the keys of some runs, but for blobs and for what expires by itself.
--
-- Arguments: runs, and place and cursor (from the reply to the page before; at first 0 and '0')
-- Replies with {place, cursor}, or with false after the last page. There are three entries for each piece of a key:
-- the run, the key's name, and a JSON list of rows (see `store.archive.packing.Row`).
local PAGE_BYTES = 1000000
local ROWS_AT_ONCE = 200
local LEFT_OUT = {blobs = true, live = true, watch = true}
local SCANS = {hash = {'HSCAN', 2}, zset = {'ZSCAN', 2}, set = {'SSCAN', 1}}

-- Each of these gives some rows, and the cursor to go on from, which is '0' at the end.
local function stream_rows(stream, cursor)
  local rows = {}
  for index, entry in ipairs(redis.call('XRANGE', stream, '(' .. cursor, '+', 'COUNT', ROWS_AT_ONCE)) do
    rows[index] = {entry[1], unpack(entry[2])}
  end
  return rows, #rows == ROWS_AT_ONCE and rows[#rows][1] or '0'
end

local function scanned_rows(stored, cursor, command, width)
  local next_cursor, flat = unpack(redis.call(command, stored, cursor, 'COUNT', ROWS_AT_ONCE))
  local rows = {}
  for first = 1, #flat, width do rows[#rows + 1] = {unpack(flat, first, first + width - 1)} end
  return rows, next_cursor
end

local function rows_of(stored, cursor)
  local kind = redis.call('TYPE', stored).ok
  if kind == 'none' then return {}, '0' end
  if kind == 'stream' then return stream_rows(stored, cursor) end
  return scanned_rows(stored, cursor, unpack(SCANS[kind]))
end

local place, cursor = args.place, args.cursor
local entries, bytes = {}, 0
while place < #args.runs * #RUN_KEYS do
  if bytes > PAGE_BYTES then return reply({place = place, cursor = cursor}, entries) end
  local run = args.runs[math.floor(place / #RUN_KEYS) + 1]
  local name = RUN_KEYS[place % #RUN_KEYS + 1]
  local rows = {}
  if not LEFT_OUT[name] then rows, cursor = rows_of(key[name](run), cursor) end
  if #rows > 0 then
    local text = cjson.encode(rows)
    for _, entry in ipairs({run, name, text}) do entries[#entries + 1] = entry end
    bytes = bytes + #text
  end
  if cursor == '0' then place = place + 1 end
end
return reply(false, entries)
