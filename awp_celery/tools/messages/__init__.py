"""Messages between agents: who may send what to whom, and the tools that do it."""
