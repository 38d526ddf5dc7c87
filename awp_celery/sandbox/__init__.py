"""Subprocesses: starting them, talking to them, isolating them, and seeing that they end with their step.

These serve trusted subprocesses too, such as the one that runs a workflow's own code:

    process.py     a process group that is killed when its block ends, or on Linux when its parent dies
    channel.py     lines of JSON over a socket, with deadlines
    scratch.py     folders that last for one step
    jobs.py        what a step and the subprocess of a workflow's own code say to each other
    warm/          processes that have imported a workflow's libraries, from which that subprocess is forked

Code that a model wrote also runs in a cell. There it can read only the system's programs and what it is granted, it
can write only its own folders, and its time, memory and processes are limited.

    cell.py        runs one command in a cell; read this first
    isolation.py   chooses bubblewrap or Landlock, by trying each
    view.py        the files and the environment that a cell shows
    folder.py      reads and writes a cell's folder from outside, following no link
    pipes.py       lines of JSON for a command's descendants, which have no socket
    wheels.py      installs the packages that such code asks for
    inside/        the programs that run in the cell

`cell.run` starts a warden, sends it an order, and waits for its report. The warden starts the command under the
restrictions, watches it, and kills all that it leaves behind.
"""
