"""Metrics, spans and JSON logs. A worker imports each only when a setting asks for it."""
