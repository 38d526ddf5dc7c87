"""The HTTP API and the run page. It needs the extra `web`.

The app is a client like any other. It keeps no state of its own but a cache, so any number of them may serve one
fleet. Read `app.py` first, which puts it together.

Every request goes through `access.py`, which limits its size, and asks `identity.py` who sent it and `scopes.py`
whether they may. A route then holds the `Caller` of `callers.py` to its own runs: by `api.Run`, or by filtering.

The API under /v1 is public:

    api.py        its routes, each a thin call to `AsyncClient`
    spend.py      the routes that tell what has been spent
    waits.py      the route of the inbox
    stream.py     the route for live text
    bodies.py     what its requests and replies hold
    replies.py    how replies and errors become JSON

The run page is a script that polls routes of its own, whose shapes are private:

    document.py   joins the files in page/ into one HTML document
    views.py      what the page is told about a run and about a step
    logs.py       keeps the logs that were shown lately, folded and masked
    columns.py    where the nodes of a graph are drawn
    timeline.py   when each step queued, worked and waited

The docstrings of routes, of bodies and of the classes in `results.py` are published in the OpenAPI schema.
"""
