"""What an author does with a workflow's files before any run. None of it needs Redis or a model.

Each module serves one or two commands, or AWP's public functions:

    starting.py     `init`: a new workflow, copied from one of the folders in starters/
    checking.py     `validate`: the problems in the files, the guards that would not act, and the models that are ending
    diagrams.py     a graph or a delegation loop, drawn as text or as Mermaid
    compliance.py   the autonomy level, from A0 to A4, that a workflow reaches
    packing.py      `pack` and `unpack`: from a folder to a `.awp.zip`, and back
    exporting.py    `export`: from a workflow in a Python file to a folder
    parsing.py      `parse_manifest`, `parse_agent` and `validate_workflow`

All reading goes through `definition/`, so these see a workflow as a run would. They give values and raise
InvalidInput, and leave printing to the command line. `init` and `unpack` write through `writing.py`, which
writes all of the files or none, and never replaces one.

The modules hardly depend on each other. Read `checking.py` first: it is the shortest way into `definition/`.
"""
