"""The delegation loop: a manager hands out work, turn by turn, until it gives an answer that the gates accept.

Read `loop.py` first. In each *turn* the manager is briefed (`briefing`) and answers with one decision (`decisions`):

- `delegate` starts a *round*, with one *delegate* for each envelope (`rounds`). A large part may become a child run
  with a manager of its own (`submanagers`). The results are criticised, repaired and validated (`review`,
  `critique`), and then shared with later turns and later runs (`memory/`).
- `plan` and `diagnose` only change what later briefings say and what the manager may do next (`plan`, `diagnosis`).
- `complete` puts the answer and its files (`deliverables`, `task_files`) before the gates (`completion`). A
  rejection or a note is told to the manager in its next turn.
- `fail` gives up.

`stopping` holds the rules that refuse a move or end a loop that gets no further, and `endings` words the result.
Those rules spare new work, which `novelty` finds in files and in what results state (`statements`). `format1` keeps
what an earlier release decided otherwise, and `metrics` records the verdicts that the run's loss is made from.

All of this is pure. It schedules steps and reads their outcomes, while `steps/delegation` does their work. Nothing
that it keeps in memory is stored (`progress`, `history`): a replay of the log builds it again, so every choice must
follow from the log alone. A `retry` goes on with the same progress and new stop rules.

AWP calls a delegate a "worker" and a turn an "iteration". Stored keys and prompts keep those words.
"""
