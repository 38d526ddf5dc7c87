"""Pure checks of a manager's answer and of the files that a run has made."""
