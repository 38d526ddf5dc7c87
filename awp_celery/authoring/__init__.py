"""Work on a workflow's files that needs no Redis and no model."""
