"""Every Redis key that we use. Lua names one as `key.<name>`, `key.<name>(id)` or `key[name](id)`.

A key whose owner is a run or a root run is deleted with that run. A trial's run has tools, shapes, digests and skills
of its own, as a root run has.
What a workflow keeps between runs is named by `<owner>`. That is `<workflow>|<tenant>`, or `<workflow>` alone for runs
with no tenant and for what tenants share.
What `optimize` keeps is named by `<suite>`, which is `<tenant>|<name>`. The tenant is empty for runs with none.
"""

import re
from typing import Literal, NamedTuple

PREFIX = "awp:"

Owner = Literal[
    "fleet",
    "bundle",
    "root run",
    "run",
    "step",
    "tenant",
    "workflow",
    "suite",
    "limiter",
    "address",
    "day",
    "upload",
    "queue",
    "process",
]


class Key(NamedTuple):
    type: Literal["string", "hash", "list", "set", "sorted set", "stream", "channel"]
    # Whose data it is, which decides when the key goes. Its id is the owner's, unless `holds` says otherwise.
    owner: Owner
    holds: str


# Named `awp:<name>`.
GLOBAL = {
    "runs": Key("sorted set", "fleet", "root run by when it was created"),
    "due": Key("sorted set", "fleet", "`<run>` or `<run>|<step>` by the time it next needs attention"),
    "deployed": Key("hash", "fleet", "workflow name to bundle digest"),
    "api_tokens": Key("hash", "fleet", "the digest of an API token to its name, tenant, workflow and scopes"),
    "claimed": Key(
        "hash", "fleet", "`<queue>` or `<queue>|<priority>` to the latest publish time of a claimed step"
    ),
    "ended": Key("sorted set", "fleet", "root run by when it ended, from which its retention counts"),
    "deleting": Key("set", "fleet", "the root runs that are deleted, while their descendants are removed"),
    "rousing": Key("hash", "fleet", "`<root run>|<wakeup>` to the last sleeper woken, while more are to be"),
    "archive": Key(
        "hash", "fleet", "the archive's marker, how far the movers have looked, and their last failure"
    ),
    "archived": Key("sorted set", "fleet", "the same as `ended`, for the root runs that are in the archive"),
    "archived_families": Key(
        "sorted set", "fleet", "those that have child runs, by how the children's ids begin"
    ),
    "archived_bundles": Key(
        "hash", "fleet", "bundle digest to its object, and to how many archived runs use it"
    ),
    "archive_holds": Key("sorted set", "fleet", "root run by until when no other mover may take it"),
    "archive_leftovers": Key(
        "sorted set", "fleet", "archived root run by when to clear the keys that it still has"
    ),
    "archive_writing": Key("sorted set", "fleet", "an object that is being written, by when it is given up"),
    "archive_strays": Key("sorted set", "fleet", "an object that nothing needs, by when to delete it"),
    "bundles_due": Key("sorted set", "fleet", "bundle digest by when to see if it is still needed"),
    "workers": Key(
        "hash", "fleet", "worker process to its name, queues, pool, slots, version and last sign of life"
    ),
    "tied": Key("sorted set", "fleet", "the running steps, by their process: see lua/lib/lifelines.lua"),
    "last_tries": Key("hash", "fleet", "the token of each last try to its worker and its step"),
    "lines_due": Key("sorted set", "fleet", "limiter by when its line next needs attention"),
    "tallies": Key("hash", "fleet", "a counter's name and labels to its count, for metrics"),
    "model_labels": Key(
        "set", "fleet", "the models that a provider has answered for, which metrics may name"
    ),
    "spend_days": Key("sorted set", "fleet", "the days since 1970 that have totals of spend"),
    "queues": Key("set", "fleet", "the queues that steps have been sent to"),
    "waits": Key("sorted set", "fleet", "`<run>|<step>` of each step that sleeps on a signal, by since when"),
    "webhooks": Key(
        "hash", "fleet", "id to the notice of an end or a wait, until it is delivered or given up"
    ),
    "webhooks_due": Key("sorted set", "fleet", "the ids of ends by when they are next tried"),
    "wait_webhooks_due": Key("sorted set", "fleet", "the same for waits, which format 1 would take for ends"),
    "webhook_lines": Key("sorted set", "fleet", "the notices that are due and wait for room, by receiver"),
    "reaper": Key(
        "hash",
        "fleet",
        "the last sweep, until when leases are spared, closed lifelines, older workers, and if `waits` is whole",
    ),
}

# Named `awp:<name>:<id>`.
BY_ID = {
    "bundle": Key("hash", "bundle", "by its digest: path to content"),
    "bundle_users": Key("set", "bundle", "by its digest: the root runs that are pinned to it"),
    "tree": Key("set", "root run", "all its descendants"),
    "window": Key("sorted set", "root run", "its steps whose task messages are out, by queue"),
    "backlog": Key("sorted set", "root run", "its steps that wait for a place in the window, by queue"),
    "tenant_day": Key(
        "hash", "tenant", "by `<tenant>|<day>`: `<resource>.reserved` and `.committed`; expires"
    ),
    "spend": Key("hash", "day", "by its number: what calls were charged: see lua/lib/spend.lua"),
    "tenant_steps": Key("set", "tenant", "`<run>|<step>` of its running steps"),
    "tenant_line": Key("sorted set", "tenant", "its steps that wait to run, by priority and age"),
    "tenant_waiters": Key("sorted set", "tenant", "its steps that wait for its budget, oldest first"),
    "run": Key("hash", "run", "its status, format and positions in the log: see lua/lib/base.lua"),
    "log": Key("stream", "run", "its events"),
    "live": Key("stream", "root run", "the latest pieces of its models' text, while it is watched; expires"),
    "watch": Key("string", "root run", "when a watcher last asked for that text from its start; expires"),
    "blobs": Key("hash", "root run", "digest to content, whole or in pieces: see pieces.py"),
    "upload": Key(
        "hash", "upload", "a run's blobs, a fork's journal or a bundle's files, until all have come; expires"
    ),
    "journal": Key("hash", "run", "call id to record, and the lists of lua/lib/journal.lua"),
    "ledger": Key("hash", "run", "`<resource>.total`, `.reserved` and `.committed`"),
    "holds": Key("hash", "run", "reservation id to its amounts, or to `closed`"),
    "waiters": Key("sorted set", "run", "its steps that wait for its budget, oldest first"),
    "drawers": Key("sorted set", "run", "`<run>|<step>` of its descendants' steps that wait for its budget"),
    "memory": Key(
        "string", "workflow", "by `<owner>|long_term` or `<owner>|<day>`: what its runs have remembered"
    ),
    "memory_days": Key("sorted set", "workflow", "by `<owner>`: the days since 1970 that have a log"),
    "tools": Key("hash", "root run", "name to generated tool"),
    "kept_tools": Key("hash", "workflow", "by `<owner>`: generated tools that outlive their run"),
    "board": Key("sorted set", "run", "`<seq>|<time>|<topic digest>` of each post, by its place in the log"),
    "digests": Key("hash", "root run", "the start of a digest's SHA to the event that made it"),
    "skills": Key("hash", "root run", "name to the event that last stored the skill"),
    "curated": Key(
        "hash", "workflow", "by `<owner>|<kind>`: id to a tool, fact or antipattern kept for later runs"
    ),
    "curated_at": Key(
        "sorted set", "workflow", "by `<owner>|<kind>`: those ids by when a run last found them"
    ),
    "suites": Key("set", "tenant", "the names of its suites; the id is empty for runs with no tenant"),
    "prompts": Key("list", "suite", "by `<suite>|<artifact>`: its versions from 1 upwards"),
    "prompt_digests": Key("hash", "suite", "`<artifact>|<digest of a parent and a text>` to the version"),
    "active_prompts": Key("hash", "suite", "artifact to its active version"),
    "epochs": Key("hash", "suite", "`<run>|<epoch>` to the record of each of its latest epochs"),
    "epochs_at": Key("sorted set", "suite", "those ids by when they were first noted"),
    "shapes": Key("hash", "root run", "which delegates ran code of which shape, and how many"),
    "children": Key("set", "run", "its child runs that have not ended"),
    "wakeups": Key("hash", "root run", "signals and children's endings that no step has taken yet"),
    "sleepers": Key("sorted set", "root run", "which step sleeps on which wakeup"),
    "added": Key("hash", "run", "the ids of the nodes that agents have added, with a digest of each"),
    "messages": Key("hash", "root run", "its agents' messages by number, and what is known of each"),
    "inboxes": Key("sorted set", "root run", "which message is in which inbox, and who follows or waits"),
    "limiter": Key("hash", "limiter", "its limit, its pace, and the cost of each permit; expires"),
    "address": Key(
        "hash", "address", "that a provider there has answered, and when each model last did; expires"
    ),
    "passes": Key("sorted set", "limiter", "its permits by when they stop counting; expires"),
    "line": Key("sorted set", "limiter", "`<run>|<step>` of its waiters, oldest first"),
    "last_try_line": Key("sorted set", "queue", "its steps that wait for a last try; expires"),
    "lifeline": Key("channel", "process", "nothing: the process subscribes to it for as long as it lives"),
    "breaker": Key("hash", "workflow", "by `<workflow>|<agent>`: see lua/lib/breakers.lua; expires"),
    "step": Key(
        "hash", "step", "by `<run>|<step>`: its lease and counters until it settles: see lua/lib/steps.lua"
    ),
}

# The names of the keys that are deleted with a run.
OF_A_RUN = tuple(name for name, each in BY_ID.items() if each.owner in ("run", "root run"))


def key(name: str, identity: str | None = None) -> str:
    if identity is None:
        assert name in GLOBAL
        return f"{PREFIX}{name}"
    assert name in BY_ID
    return f"{PREFIX}{name}:{identity}"


def written_out(lua: str) -> str:
    """The Lua with each use of `key` spelt out, and `RUN_KEYS` defined. A table of keys would be built on each call."""
    lua = re.sub(r"\bkey\.(\w+)\(", lambda use: f"joined('{key(use[1], '')}', ", lua)
    lua = re.sub(r"\bkey\.(\w+)", lambda use: f"'{key(use[1])}'", lua)
    lua = re.sub(r"\bkey\[([\w.]+)\]\(", rf"joined('{PREFIX}' .. \1 .. ':', ", lua)
    head = "local function joined(prefix, id) return prefix .. id end\n"
    if "RUN_KEYS" in lua:
        head += f"local RUN_KEYS = {{{', '.join(map(repr, OF_A_RUN))}}}\n"
    return head + lua
