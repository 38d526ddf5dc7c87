"""The graph engine: it runs the nodes of a workflow's `orchestration.graph`, and then its phases.

`GraphProgram` in `schedule.py` is the program, and the file to read first. It takes the nodes in order (`shape.py`),
by layers or each as its dependencies end. `conditions.py` says whether a node runs or is skipped, and `allowance.py`
whether the run may start another agent.

`nodes.py` runs one node. A node's work nests as loop(fan-out(its own work)), in `looping.py`, `fan_out.py` and
`work.py`. `fan_in.py` joins a fan-out's items, and a tournament (`tournament.py`) takes the place of the inner two.
Each pass, item or match has a `Place`, which gives it its step id, and in the end each asks for its step through
`NodeWork.step`. A node that is made of several steps gets one more event, with no task, that holds their joined
outcome.

Agents may add nodes while the graph runs (`growth.py`). Once all have ended, `ending.py` says how the graph ended,
`repair.py` scores it and may run its last nodes again, and `phases.py` runs the phases.

The program runs once more after each `retry`. It then forgets the nodes that did not succeed and all that follow them,
and keeps the rest. `sharing.py` is not part of the program: it says which state a node's step is shown.
"""
