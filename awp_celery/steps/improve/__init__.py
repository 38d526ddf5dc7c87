"""The steps of an improvement run, which is what `refine` and `optimize` start.

Such a run does no work of its own. Its program, in `engine/improve/`, asks for trials. A trial starts one child run,
sleeps until that has ended, and gives its measure: the loss, and what is still wrong with the work.

A child run that was cut short from outside has not shown what it can do. Its trial fails, and blocks, so that nothing
is decided by it. After a `retry` the same step reopens the same child run, which does only what is left.

The shapes that these steps take and give are in `runlog/improvement.py`. Read `trial.py` first.

    trial.py        starts a trial's child run, and measures it
    stalls.py       tells whether it was a provider that used up a trial's time
    head_start.py   tells an iteration's manager of the work that it goes on from
    proposer.py     asks a model for a better prompt, and stores that as a version which is not active
    epochs.py       notes an epoch in its suite's history, and makes a version that was kept active
"""
