"""Turns what a caller asks for into a stored run.

A submit goes through these files in turn. Read `submission.py` first.

    sources.py      finds the workflow that the caller names, and puts its files in Redis
    submission.py   checks the request, and makes the run spec
    inputs.py       reads the caller's input files, within the size limits
    prompts.py      pins it to a suite's prompts, if it asks
    unread_variables.py   warns an embedded run of a key in a `.env` file, which it will not use

The caller then stores the run spec, with the inputs, as the start of the run's log. It is one write, and it comes
after every check. So a client that is refused leaves no run behind, and a run that exists needs nothing more from
its submitter. Submitting an id again gives the run that has it.

`forking.py` makes a run in the same way, with another run's results in its journal. `improving.py` stores an
improvement run. `optimizing.py` makes one from a suite, and `refining.py` from a seed, with the models that `tiers.py`
plans. `client_link.py` holds what a client has open: the store, the broker, and any embedded server and workers.
"""
