-- args: run, digest.  Replies: found (with the content), absent.
local content = redis.call('HGET', key.blobs(field(args.run, 'root') or ''), args.digest)
if content then return reply('found', {content}) end
return reply('absent')
