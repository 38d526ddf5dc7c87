"""What every worker does beside its tasks.

There is no leader and no beat process. Each worker has all of these duties, and the store's scripts share out the
work among them. So any worker may die, and the others make up for it.

    heartbeat.py   renews the leases of the steps that this process runs, and stops a step that has lost its own
    lifeline.py    keeps a connection open, by which Redis sees at once that this process has died
    reaper.py      handles what is due: timers, expired leases, lost task messages and runs to advance
    presence.py    tells the fleet that this worker is consuming
    webhooks.py    tells submitters that their runs have ended or begun to wait
    archiver.py    moves ended runs to the archive, if there is one
    draining.py    tells steps that their worker is shutting down, so that they move to another

Read `heartbeat.py` first, and then `reaper.py`. Together they survive the loss of a worker: its leases are no
longer renewed, and another worker's reaper finds them expired and sends the steps again. If the worker's lifeline has
closed, the reaper does not wait for that.

The runner owns the heartbeat and the lifeline. `celery_app/tasks.py` sets up the others when a worker starts.
"""
