"""The inside of the child process that runs a workflow's own code.

It imports the standard library only, so that it starts quickly.
"""
