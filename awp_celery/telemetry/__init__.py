"""Metrics, spans and JSON logs. The three modules know nothing of each other, so begin with the one that you need.

    metrics.py   Prometheus's text format, from the tallies that the store's scripts keep in Redis
    spans.py     OpenTelemetry spans of runs, steps, model calls and tool calls
    logs.py      a formatter that writes each log record as a line of JSON

A run lives in no one process, and that shapes all three. Metrics are counted in Redis, so one scrape of the web app
covers the whole fleet. The ids of a run's span are derived from its log, so every worker agrees on them. A log line
holds the ids of the run and the step that its thread is working on.

A worker imports a module of this package only when a setting asks for it. `fleet/celery_app/observing.py` does
that.
"""
