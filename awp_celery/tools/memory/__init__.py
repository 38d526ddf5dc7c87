"""What a workflow remembers from run to run.

Memory has two tiers: one long-term text, and a log for each day. Each reads as the workflow's own file, such as
`workspace/MEMORY.md`, followed by what its runs have added. The additions are kept in Redis under the workflow's
name and tenant, so every worker sees them, and the workflow's folder is never written to.

Memory only grows, until a daily log expires. Each addition has an identity, such as the id of the call that makes
it, so a step that is replayed adds nothing twice. Secrets are masked before anything is stored. A tier is on only if
both the manifest and the agent's file leave it on.

Read `texts.py` first: it reads the two tiers and adds to them. The other two modules are built on it. `calls.py`
has the `memory.*` tools. `automatic.py` has what needs no call: long-term memory goes into an agent's prompt, and
its result into the day's log.

What a manager and its delegates share within one run is something else, and is in `engine.delegation.memory`.
"""
