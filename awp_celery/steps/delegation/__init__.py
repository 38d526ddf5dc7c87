"""The steps of a delegation loop: the work that `engine/delegation` schedules.

The engine decides what happens next and is pure. These files call models, read the store and run programs. What
passes between the two is stored, and its shapes are in `runlog/loop_inputs.py` and `runlog/loop_outputs.py`.

Read `manager.py` first, and then `delegate.py`. Each kind of step has one function, which `runlog/kinds.py` names:

- `manager` takes one turn. `decision_format` tells it how to answer. `manager_call` shows it the results, in the room
  that `room` gives each, and lends it tools to read the rest.
- `delegate` does what an envelope asks, or repairs an earlier result. An envelope with a submanager's terms starts a
  child run instead (`submanager`), which is given what `inheritance` allows.
- `reviewers` has the critic and the validator.
- `gates` puts an answer through the package `gates`, and runs the smoke test.
- `curator` keeps what a root loop has learnt for later runs.

`recall` adds to the prompts of managers and delegates what only the store knows. A step may be replayed at any point,
so what it reads there is pinned in its journal, unless it can never change.
"""
