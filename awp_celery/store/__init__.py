"""All access to Redis: runs' logs, steps' leases, journals and budgets, and what the fleet shares.

Every change to a run is one Lua script, so it happens whole or not at all. Three rules make that enough:
- A script that writes for a step first checks the token of its lease, so a worker that was taken over changes nothing.
- A script is safe to repeat, so after a lost reply the connection just sends it again.
- A script that creates work also enters it in the due index, so the reaper repairs a lost task message or worker.

Redis answers nobody while a script runs, so work that grows with a run goes in batches, which the reaper can finish.

The rules of each move are in Lua. The Python names the move, encodes its arguments and reads its reply. A call goes
from `Store`, which has one attribute for each part, through `connection.py` and `scripts.py` to a file in `lua/`. The
script replies with a value, with entries of text that it has not decoded, and with task messages to publish.

Read `lua/lib/steps.lua` first: it has the states of a step and the moves between them. Then `keys.py` lists every
key, and `lua/lib/base.lua` the fields of a run's hash. After those, by subject:

    a run          log, drafts, listing, bundles, watching, webhooks
    large values   blobs, pieces
    a step         step_store (the one handle that steps use), leases, wakeups, revoking, due (the reaper's sweep)
    its calls      journal, ledger, throttles
    live text      live_sending, live_reading
    its team       children, teams, inboxes, board, generated
    later runs     memory, curated, artifacts (the versions of prompts)
    ended runs     archive/ (a package of its own)
    the fleet      presence, lifelines, tallies, spend, unclaimed, broker_keys, tokens
    the server     address, clients, connection, scripts, assembly, room
"""
