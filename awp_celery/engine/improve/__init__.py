"""The programs of an improvement run, which is what `refine` and `optimize` start.

An improvement run is an ordinary root run whose run spec has `improve`. `RunEngine` then runs one of these programs in
place of the workflow's own. A program asks for trials. Each is a step that runs a workflow as a child run and gives its
loss. So all the work is in one tree, under one budget, and can be read, cancelled and retried like any run.

A trial that a cap or a provider cut short is no measurement. The program ends `partial`, and is run again by `retry`.
It then asks for the same steps, and those that have succeeded answer at once.

A program keeps its progress in one state entry, whose shape is in `runlog/improvement.py`. Read `trials.py` first.

    trials.py         asks for a trial, and tells a measurement from an interruption
    refine.py         the program of a refinement
    refine_rules.py   its tiers of models, its caps, and when it stops
    optimize.py       the program of `optimize`, whose shapes are in `runlog/optimization.py`
    optimize_rules.py what its proposer may see and change, and the verdict on a candidate
    noise.py          whether a change has beaten the noise
"""
