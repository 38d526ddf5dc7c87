"""A workflow definition: from AWP's files to one frozen `Workflow`, or to a list of what is wrong with them.

Nothing here runs a workflow's code, calls a model or touches Redis. A `Workflow` is loaded from a bundle
and the size limits alone, so the client that submits a run and every worker that carries it out read the
same one. A mistake does not end the reading: it is reported with its file, line and remedy, and the rest
is still checked.

A definition passes through the folders in this order:

    files/      a folder or a package becomes a `Bundle`: its files, in memory
    syntax/     a YAML file becomes a document whose keys remember their lines
    dialects/   keys in the specification's spelling are moved to the reference runtime's
    models/     the document is bound to frozen models, one for each section
    checks/     the rules that a model's types cannot state are checked
    loading/    drives the steps above, reads each agent's files, and builds the `Workflow`

`editor/` derives the JSON Schemas that an editor uses from the same models and dialects. Three modules
also serve a run while it goes: `expressions.py` evaluates conditions, `paths.py` follows dotted paths into
the state, and `schema_check.py` holds a value to a JSON Schema. `suite.py` reads the suite files of `optimize`.

Read `workflow.py` first, for what comes out, and then `loading/load.py`.
"""
