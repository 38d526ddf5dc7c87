"""The delegation loop."""
