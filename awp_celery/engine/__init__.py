"""Decides what a run does next, from its log and its workflow alone. There is no I/O, clock or randomness here.

A workflow is run by a program: `graph.schedule.GraphProgram` or `delegation.loop.LoopProgram`. A program is a set
of ordinary coroutines, so a loop reads as a loop. It asks its `Flow` for a step and awaits the outcome. The request
becomes a draft event, and the coroutine resumes when the log shows that the step has settled.

Nothing of a program is stored. A process that meets a run replays the program over the log, and each request whose key
the log already holds is dropped. What is left is what nobody has decided yet. So any process can take any run further,
and deciding twice writes nothing twice. It follows that a program must make the same requests, with the same keys, in
every later release that replays an older log.

Read `run.py` first: `RunEngine.apply` takes in an event, and `RunEngine.decide` gives the drafts to append. Then read
`flow.py`, and `coroutines.py` for the scheduler beneath it. `evaluation.py` scores the result of either program.

The other modules are pure rules that submits and steps use too: what a run starts with (`start.py`, `caps.py`), a
step's agent, queue, timeout and retries (`step_policy.py`), which steps do the same work (`kinship.py`), and what a
fork takes over (`forks.py`). Smaller ones say whose memory a run uses (`tenancy.py`), which signal approves a call
(`approval.py`), which private fields name nothing (`idle_fields.py`), and how alike two texts are (`simhash.py`).
"""
