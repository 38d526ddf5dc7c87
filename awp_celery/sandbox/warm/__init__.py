"""Warm starts: a process imports a workflow's libraries once, and each job is a fork of it.

A warm process never reads a job and never imports a workflow's own files, so it has nothing to pass from one fork to
the next. Whenever it cannot serve, the job starts cold, as a new interpreter, and meets any fault there by itself.

In the worker:

    pool.py       which warm processes there are, and when a job starts cold instead; read this first
    libraries.py  what a job's code imports, read from its source
    process.py    one warm process, from its start to its end
    fork.py       one fork, which is waited for and killed like any process group

In the warm process:

    server.py     imports the libraries, forks on order, and reports how each fork ended
    hazards.py    what makes a process unsafe to fork, or out of date
    renewal.py    gives a fork what a new interpreter would have of its own

`messages.py` describes what the two sides say to each other.
"""
