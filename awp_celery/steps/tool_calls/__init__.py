"""The one path from a step to a tool, whether a model, a code block, an executor or the workflow's code asks.

The tools themselves are in `awp_celery.tools`. This package makes their calls durable. Its invariant is that a
call which is not safe to repeat acts at most once, however often its step is parked, loses its worker or is retried.

`calls.py` is the file to read first. It gives each call an id, made from the tool's name and the arguments. If the
journal has a record under that id, the record is the answer. A new call goes through these stages:

1. `grants.py` refuses what the agent may not call. The arguments are then checked against the tool's schema.
2. `effects.py` looks for the same call by an earlier try at the step's work. If one has acted, its result is given.
3. `approval.py` parks the step until a person has decided, if the workflow asks for that.
4. One script in Redis counts the call against the run's cap, takes a permit from each throttle, and notes the intent.
5. The tool runs. Its result and its changes to files are journalled together, in the form that `records.py` gives.

If a worker dies between the last two stages, the next one finds an intent with no record. It then runs a repeatable
tool again, and answers `outcome_unknown` for any other.

`once.py` takes a function of the workflow's own code through the same stages, but that runs in its subprocess.

A call that is refused or fails gives the agent a result with an error, and does not fail the step. `unmatched.py`
stands apart from the path: it warns of guards whose pattern matches no tool on this worker.
"""
