"""What a workflow remembers from run to run."""
