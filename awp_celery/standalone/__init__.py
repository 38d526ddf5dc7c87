"""AWP's classes for a plain script. In a workflow's own code, the same names give those of `compat`."""
