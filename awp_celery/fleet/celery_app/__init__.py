"""The Celery app: how task messages are sent, and how a worker receives them.

Celery only carries ids to a worker that has a free slot, and counts the members of a chord. Results, retries and
timers are in the store, so none of them depends on a task message arriving exactly once.

Read `dispatch.py` first, for the sending side and the app's settings. Then read `tasks.py`, for the receiving side.

    app.py           the app that `celery -A awp_celery` finds
    mounting.py      adds the same tasks to someone else's app instead
    handing_on.py    gives a step straight to this worker, past the broker
    submit_task.py   the work of `awp.submit`, for a sender that has only Celery
    task_events.py   what Flower and other monitors are told about a task
    observing.py     turns on spans and JSON logs
    broker_url.py    our Redis address in Celery's terms
    channel.py       sends remote control to our workers, and to no other app's
    controls.py      what a worker does on Revoke, Terminate and the commands that it cannot serve
    flags.py         which pools and flags are refused
    pools.py         reads those from a worker that is starting
    patches.py       changes to the private parts of Celery and kombu
    tuning.py        sets up the garbage collector and the scheduler of a worker's process
"""
