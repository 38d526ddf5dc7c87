"""What a run's log holds, and what it means.

A run is one append-only list of events, and nothing else about it is true unless the log says so. This package has the
shapes of those events and the fold that turns them into `Facts`. It is pure, and needs neither Redis nor the workflow,
so the engine, the store, the steps and a client all read a run the same way.

Read `events.py` first: it has the kinds of event, and the records that travel in them (`RunSpec`, `StepSpec`, `Outcome`
and `Ending`). Then read `fold.py`.

    event_data.py       the data of each kind of event
    kinds.py            one row for each kind of step, with its traits
    graph_inputs.py     what each kind of step is given; also loop_inputs.py and added_nodes.py
    loop_outputs.py     what the steps of a delegation loop answer
    gates.py            the completion gates, and the record that each leaves
    digests.py          the summary of a manager's rounds, and the SHA that names it
    artifacts.py        the texts in prompts that have versions
    tool_specs.py       what is kept of a tool
    reasons.py          why a step or a run ends or waits
    files.py            the part of the fold that tracks a run's files
    scores.py           the part of the fold that keeps what critics, gates and the evaluation said
    loss.py             how well a run went, as one number; feedback.py, with defects.py and standing.py, says why
    improvement.py      what `refine` and `optimize` store; measures.py measures a trial, and scoreboard.py lists losses
    outlines.py         events without their large values, which are read only to be shown
    privacy.py          which fields of the state are private; masking.py takes them out of what people are shown
    live.py             text that models are still writing, which stays out of the log
    values.py           small readings of values that a model wrote

Every shape here is stored. A field may be added if older readers can do without it. Any other change needs a new
`FORMAT`, and the logs of every released format must still fold.
"""
