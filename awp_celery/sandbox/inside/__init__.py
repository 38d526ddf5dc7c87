"""Programs that run in a cell. They import nothing from the rest of `awp_celery`, which a cell need not show.

Read `warden.py` first. It starts the command and watches it, with the help of:

    order.py      the type of what the worker tells it
    landlock.py   limits the files that the command can reach
    seccomp.py    limits its system calls
    usage.py      adds up the memory, time and processes that it uses
    kernel.py     the Linux calls that Python does not wrap

Two more programs run under the restrictions, and are trusted no more than the command is:

    guest.py      runs one block of a model's Python
    relay.py      an MCP server through which a command calls its step's tools

`json_values.py` turns any value into JSON, for the guest and for a workflow's own code.

All but the relay use only the standard library, and import little of it, since they start anew for every call.
"""
