"""Agents that something other than our own model loop runs: a command, a bridge, or an installed function."""
