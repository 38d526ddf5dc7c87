"""Warm starts: a process imports a workflow's libraries once, and each job is a fork of it.

A warm process never reads a job and never imports a workflow's own files, so it has nothing to pass from one fork to
the next. Whenever it cannot serve, the job starts cold, as a new interpreter, and meets any fault there by itself.

In the worker:

    pool.py       which warm processes there are, and when a job starts cold instead; read this first
    libraries.py  what to import ahead, learnt from the notes of earlier jobs
    scout.py      a workflow's first job, whose imports the others wait for
    process.py    one warm process, from its start to its end
    fork.py       one fork, which is waited for and killed like any process group

In the warm process:

    server.py     forks on order, and reports how each fork ended
    importing.py  imports the libraries, and finds those that only a job may import
    hazards.py    what makes a process unsafe to fork, or out of date
    renewal.py    gives a fork what a new interpreter would have of its own

In a job, warm or cold:

    watching.py      notes each import of a library for the worker
    surroundings.py  whether the job's code has changed what a library may read
    shelf.py         holds a fork's libraries until it imports them, so that it can still import one anew

`messages.py` describes what the two sides say to each other.
"""
