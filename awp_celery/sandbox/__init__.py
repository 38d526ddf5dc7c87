"""Child processes: start, talk to, kill."""
