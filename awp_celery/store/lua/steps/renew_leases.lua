--include ledger steps
-- args: leases: [[run, step, token]].  Replies with the tokens that no longer hold a lease, as keys.
local lost = {}
for _, lease in ipairs(args.leases) do
  if holds_lease(lease[1], lease[2], lease[3]) then
    redis.call('ZADD', key.due, now + LEASE_MS, member(lease[1], lease[2]))
  else
    lost[lease[3]] = true
  end
end
return reply(lost)
