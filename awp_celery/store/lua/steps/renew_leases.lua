--include ledger steps
-- Extends each of a worker's leases that it still holds.
--
-- Arguments: leases, a list of [run, step, token]
-- Replies with an object whose keys are the tokens that no longer hold a lease.
go_on_if_full()
local lost = {}
for _, lease in ipairs(args.leases) do
  local run, step, token = unpack(lease)
  if holds_lease(run, step, token) then
    redis.call('ZADD', key.due, now + LEASE_MS, entry_of(run, step))
    renew_tie(entry_of(run, step))
  else
    lost[token] = true
  end
end
return reply(lost)
