"""All access to Redis. Every change to a run is one Lua script, so it happens whole or not at all."""
