"""The rules that a workflow must meet, beyond what its models' types can state.

A check takes a model and the `Source` that it was read from, and reports what it finds at the key's line.
It changes nothing. It may be given a model with errors, in which a missing value is "" and a wrong one is
its default. A finding is an error if the workflow cannot run, and a warning if it runs but perhaps not as
meant. A breach of the protocol that does a run no harm is an error only for `validate`.

    manifest.py     a manifest as a whole; it calls graph.py and phase.py
    graph.py        ids, edges, cycles, conditions and shared fields; it calls node.py
    node.py         what each kind of node needs
    phase.py        deterministic phases, their invariants and their code
    agent.py        an agent's file and its agent.py; executor.py has its `executor` section
    placeholder.py  an agent.py that only stands in for an agent
    tool.py         custom tools, generated tools and sandboxes
    naming.py       versions, ids and descriptions, which both files have
    schema.py       whether a JSON Schema is safe to use
    guards.py       guards that are off, or that apply to nobody
    inert_keys.py   keys that are parsed but have no effect

`loading/` calls them as it reads, and `syntax/rule_names.py` names the rules. Read `manifest.py` first.
"""
