"""Every Redis key we use. Lua reaches the same table through `key.<name>(...)`.

A key that is described as "by run:" or "by root run:" is deleted with its run.
An owner is `<workflow>|<tenant>`, or `<workflow>` for runs with no tenant and for what tenants share.
"""

import re
from collections.abc import Collection

PREFIX = "awp:"

# Named `awp:<name>`.
GLOBAL = {
    "runs": "sorted set: run id by creation time",
    "due": "sorted set: `<run>` or `<run>|<step>` by the time it next needs attention",
    "deployed": "hash: workflow name to bundle digest",
    "claimed": "hash: queue, or `<queue>|<priority>`, to the latest publish time among the steps claimed from it",
    "ended": "sorted set: root run by when it ended, from which its retention counts",
    "bundles_due": "sorted set: bundle digest by when to see if it is still needed",
    "workers": "hash: worker process to its name, queues, pool, slots, version and when it was last seen",
    "lines_due": "sorted set: limiter by when its line next needs attention",
    "tallies": "hash: a counter's name and labels to its count, for metrics",
    "queues": "set: the queues that steps have been sent to",
    "webhooks": "hash: id to the notice of a run's end, until it is delivered or given up",
    "webhooks_due": "sorted set: those ids by when they are next tried",
    "reaper": "hash: the last sweep, until when leases are spared after an outage, how many workers are older",
}

# Named `awp:<name>:<id>`.
BY_ID = {
    "bundle": "hash, by digest: path to content",
    "bundle_users": "set, by digest: the root runs that are pinned to it",
    "tree": "set, by root run: all its descendants",
    "window": "sorted set, by root run: its steps whose messages are out, by queue",
    "backlog": "sorted set, by root run: its steps that wait for a place in the window, by queue",
    "tenant_day": "hash, by `<tenant>|<day>`: `<resource>.reserved` and `.committed`; expires",
    "tenant_steps": "set, by tenant: `<run>|<step>` of its running steps",
    "tenant_line": "sorted set, by tenant: its steps that wait to run, by priority and age",
    "tenant_waiters": "sorted set, by tenant: its steps that wait for its budget, oldest first",
    "run": "hash, by run: status, format and positions in the log",
    "log": "stream, by run: its events",
    "blobs": "hash, by root run: digest to content",
    "journal": "hash, by run: call id to record, and the lists of lua/lib/journal.lua",
    "ledger": "hash, by run: `<resource>.total`, `.reserved` and `.committed`",
    "holds": "hash, by run: reservation id to its amounts, or to `closed`",
    "waiters": "sorted set, by run: steps waiting for budget, oldest first",
    "drawers": "sorted set, by run: `<run>|<step>` of its descendants' steps that wait for its budget",
    "memory": "string, by `<owner>|long_term` or `<owner>|<day>`: what its runs have remembered",
    "memory_days": "sorted set, by owner: the days since 1970 that have a log",
    "tools": "hash, by root run: name to generated tool",
    "kept_tools": "hash, by owner: generated tools that outlive their run",
    "board": "sorted set, by run: `<seq>|<time>|<topic hash>` of each post, by its place in the log",
    "digests": "hash, by root run: the start of a digest's SHA to the event that made it",
    "skills": "hash, by root run: name to the event that last stored the skill",
    "curated": "hash, by `<owner>|<kind>`: id to a tool, fact or antipattern kept for later runs",
    "curated_at": "sorted set, by `<owner>|<kind>`: those ids by when a run last found them",
    "shapes": "hash, by root run: which workers ran code of which shape, and how many",
    "children": "set, by run: its child runs that have not ended",
    "wakeups": "hash, by root run: signals and children's endings that no step has taken yet",
    "sleepers": "sorted set, by root run: which step sleeps on which wakeup",
    "added": "hash, by run: the ids of the nodes that agents have added, with a digest of each",
    "messages": "hash, by root run: its agents' messages by number, and what is known of each",
    "inboxes": "sorted set, by root run: which message is in which inbox, and who follows or waits",
    "limiter": "hash, by limiter: its limit, its pace, and the cost of each pass; expires",
    "address": "hash, by address: that a provider there has answered, and when each model last did; expires",
    "passes": "sorted set, by limiter: passes by when they stop counting; expires",
    "line": "sorted set, by limiter: `<run>|<step>` of its waiters, oldest first",
    "breaker": "hash, by `<workflow>|<agent>`: failures in a row, until when it is open, its trials; expires",
    "step": "hash, by `<run>|<step>`: the lease and counters of a step that has not settled",
}

OF_A_RUN = tuple(name for name, text in BY_ID.items() if re.search(r"\bby (root )?run:", text))


def key(name: str, identity: str | None = None) -> str:
    assert name in (GLOBAL if identity is None else BY_ID)
    return f"{PREFIX}{name}" if identity is None else f"{PREFIX}{name}:{identity}"


def lua_table(used: Collection[str]) -> str:
    entries = [f"{name} = '{key(name)}'" for name in GLOBAL if name in used]
    entries += [f"{name} = function(id) return '{key(name, '')}' .. id end" for name in BY_ID if name in used]
    owned = ", ".join(repr(name) for name in OF_A_RUN if name in used)
    return f"local key = {{{', '.join(entries)}}}\nlocal RUN_KEYS = {{{owned}}}"
