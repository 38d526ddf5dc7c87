-- From here on no step of the run is claimed and no call admitted. The next advance settles its steps.
-- args: run, payload.  Replies: stopping, ended, unknown, newer.
local run = args.run
if not field(run, 'seq') then return reply('unknown') end
if is_newer(run) then return reply('newer') end
if field(run, 'ended') then return reply('ended') end
if not field(run, 'stopping') then
  local seq = emit(run, 'run.stopping', args.payload)
  redis.call('HSET', key.run(run), 'stopping', 1, 'decided', seq)
  mark_due(run, seq, 0)
end
return reply('stopping')
