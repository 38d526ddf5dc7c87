"""Agents that add nodes, spawn other agents and steer them."""
