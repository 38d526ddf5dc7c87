"""The HTTP API and the console. It needs the extra `web`.

The app is a client like any other. It keeps no state of its own but a cache, so any number of them may serve one
fleet. Read `app.py` first, which puts it together.

Every request goes through `access.py`, which limits its size, and asks `identity.py` who sent it and `scopes.py`
whether they may. A route then holds the `Caller` of `callers.py` to its own runs: by `api.RunId`, which `api.Run` is
built on, or by filtering.

The API under /v1 is public:

    api.py        its routes, each a thin call to `AsyncClient`
    spend.py      the routes that tell what has been spent
    waits.py      the route of the inbox
    stream.py     the route for live text
    bodies.py     what its requests and replies hold
    replies.py    how replies and errors become JSON
    openapi.py    adds scopes and the meanings of fields to the OpenAPI document

The console is the scripts in page/, which `document.py` joins into one HTML document. It has private routes too:

    console.py    those routes, which read through `logs.py`: a cache of folded and masked logs
    views.py      a run: `rows.py` lists its steps, `timeline.py` times them, and `columns.py` lays out its graph
    step_view.py  a step: `story.py` tells what it did, and `conversations.py` reads its messages
    pages.py      cuts a long list into pages

The docstrings of routes, of bodies and of the classes in `results.py` are published in the OpenAPI schema.
"""
