"""A workflow that is written in Python, and how it becomes an ordinary bundle of AWP's files.

The public class is `awp_celery/workflow.py`. It only writes down a *recipe*: the nodes and tools that the file
declares, each with the line that declared it. Compiling a recipe gives a manifest, a folder for each node, and the
user's own modules under `src/`. Nothing after that knows that the workflow was Python.

A function does not travel. The bundle has a stub for it, which imports the user's file in a job's subprocess and so
makes the recipe again. So a function must be declared by importing a file, and importing that file must start no run.

    recipe.py      what a `Workflow` writes down
    direct_calls.py  records the calls of a tool that a step makes itself
    reading.py     imports `FILE.py` in a process of its own, for the commands that are given a path
    compiling.py   from a recipe to a bundle, through the next four
    sources.py     the user's modules that go along, and whether a worker could find each function in them
    checks.py      the mistakes in a recipe, each with the user's file and line
    state_reads.py what a condition reads, for those checks
    awp_files.py   the manifest, the agents' files and the stubs
    stubs.py       what the stubs call, in a job's subprocess

Read `recipe.py` first, and then `awp_files.py`. Every job of such a workflow imports `recipe.py` and `stubs.py`, so
they import next to nothing.
"""
