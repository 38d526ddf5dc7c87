"""Tools that agents write during a run: checked, tried in the sandbox, then registered."""
