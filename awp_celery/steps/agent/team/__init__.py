"""The tools with which an agent starts other agents, hears from them and steers them.

There are two ways to start one. `workflow.add_nodes` puts nodes in the running graph, where the engine runs them
(`engine/graph/growth.py`). `team.spawn` starts one as a child run, and gives that run's id as a handle. The agent that
asks is the submitter of its nodes, and the driver of what it spawns. Either way, what it asks for travels as a `Batch`,
which `runlog/added_nodes.py` describes.

Two rules hold throughout. A new agent cannot escape what binds its submitter: quarantine, the right only to read, and
`worker_policy` all pass down. And every tool here may be called again after a wait or a crash, so the same call finds
the same nodes or the same child run, and starts nothing new.

Read `tools.py` first. It lists the tools, and hands each call on:

    batches.py    checks the nodes that are asked for, fills in their defaults, and puts them in order
    lending.py    says what the submitter lends them, and later makes each node's assignment from that
    growing.py    adds a batch to the running graph
    spawning.py   starts a batch as a child run, and waits for it, steers it or cancels it
    reporting.py  carries a spawned agent's findings and questions to its driver
    traces.py     shows an analyst what other agents did
"""
