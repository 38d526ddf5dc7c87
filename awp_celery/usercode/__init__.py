"""The inside of the child process that runs a workflow's own code.

It starts on the standard library alone, so that it starts quickly. A job imports what else it needs.
"""
