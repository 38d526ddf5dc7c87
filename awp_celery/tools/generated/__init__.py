"""Tools that agents write during a run: checked, tried in the sandbox, then registered.

A generated tool is a tool spec in Redis: a name, a description, a JSON Schema, and Python source that defines a
`handler`. Every step of the run's tree can find it there, and with `dynamic_tools.persist`, so can later runs. A
model wrote the source, so the worker only ever parses it. It runs in the sandbox, and is given no secrets.

Read `creation.py` first. Its `register` takes a new tool through these stages:

1. The name must lie in the namespace that the workflow has set aside for the agent's tools.
2. `checks.py` reads the schema and the source, and tells the model exactly what is wrong with them.
3. `running.py` tries the handler with sample arguments, in an empty folder and with no network.
4. One script in Redis checks the caps on the number of tools, and stores the tool as a `GeneratedSpec`.

When the tool is called, `running.py` makes an ordinary `Tool` of the spec. `induction.py` is a second way in: it
registers code that several delegates have each run, alike but for its constants.
"""
