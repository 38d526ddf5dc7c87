-- Reads a blob of the run's tree.
--
-- Arguments: run, digest
-- Replies: found (the one entry is the content), absent
local root = run_field(args.run, 'root') or ''
local content = redis.call('HGET', key.blobs(root), args.digest)
if content then return reply('found', {content}) end
return reply('absent')
