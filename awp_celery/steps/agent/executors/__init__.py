"""Runs an agent with something other than our own model loop: a command, a bridge, or an installed function.

An *execution* is one run of an executor on one prompt. Its declared ceiling is reserved first, and is charged in
full unless it reports a usage of its own. But once a command calls a model through `steps/metered`, each call is
reserved and charged by itself, within that ceiling. We cannot see what else an executor does. So an execution is
recorded as begun before it starts, and one that has begun but has no result is not run again, unless the agent's
file says that it is `repeatable`.

Read `executions.py` first. It does the above for every kind of executor, and asks again while the answer breaks the
agent's contract. `port.py` says what it needs of a kind, which is a `Backend` that gives a `Report`. The kinds are:

    command.py   `cli` and `sandbox`: a program that is given the prompt and prints the answer. `launching.py` starts
                 and watches it, and `driving.py` serves it a driver's tools.
    bridge.py    `bridge`: an agent behind HTTP, at an address that the operator has named.
    plugin.py    any other name: a function that is installed on the worker as an entry point.
"""
