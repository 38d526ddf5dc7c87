"""Puts the engine, the store and the steps to work on Celery. No other package imports Celery.

Nothing here holds the only copy of anything. Redis has each run's log, and a due index of all that must happen
later. So any process may die and any task message may be lost or repeated, and another worker carries on.

docs/explanation/how-it-works.md follows one node from submit to settle. These are its stops here, in the order to
read them:

    submit/submission.py     checks the request and makes the run spec, which is the log's first event
    run_cache.py             the runs that a process keeps folded, bounded in bytes
    coordinator.py           folds the log, asks the engine what comes next, and appends that
    celery_app/dispatch.py   publishes a task message for each step that was scheduled
    celery_app/tasks.py      receives the task message on a worker
    runner.py                claims the step, has it performed, settles it, and advances the run again

`last_tries.py` gives a step whose workers keep dying a subprocess, which is `last_try.py`. The folders are:

    submit/       what a client needs to start or fork a run
    celery_app/   the app, its tasks and its settings
    duties/       what a worker does beside its tasks: renewing leases, repairing, and sending webhooks
    embedded/     the private server and worker that stand in when no Redis is named
    checks/       what `doctor` and `health` look at

Each folder's `__init__` holds only a docstring, so that a command imports no more than it uses.
"""
