"""The steps of a graph. Each function here takes an `Attempt` and gives an `Outcome`, and a row of `runlog.kinds`
names it.

    nodes.py           the steps that run an agent: a node's own, an added node, and a tournament's judge
    wait.py            a node that waits for a signal or a time, holding no slot
    reducers.py        a node, or the end of a fan-out, that joins values with no model
    inner_workflow.py  a node that is a whole workflow, and so a child run
    phase.py           a deterministic phase, whose invariants are checked by invariants.py

These know nothing of the graph's order, its loops or its fan-outs. `engine.graph` has decided all that, and has put
what the step needs into its input (`runlog.graph_inputs`) and its state.

Read `nodes.py` first: `node_agent` is the commonest step, and leads on to `steps.agent`. `reducers.py` is the one
to copy for a new kind of node that needs no model.
"""
