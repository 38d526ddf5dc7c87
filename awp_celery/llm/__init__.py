"""Talks to model providers: where a model name goes, one try at a call, and what a call can cost.

Nothing here retries, waits, journals or touches Redis. `steps/model_calls` does that around this package. Two promises
hold for every provider. A call is sent at most once and always carries an output cap, so its cost has a bound. A call
that gives no reply raises `ModelError`, which says whether it may have been billed and holds no secret.

Read `types.py` first: it has the request, the reply and the error, which are the same for every provider. Then read
`call.py`, which goes through the other files in this order:

    providers.py     has one row for each provider: its model names, address, key, wire format and quirks.
    routing.py       turns a model name and the environment into a `Route`, which the caller hands to `call`.
                     `urls.py` reads its addresses. `model_lookup.py` gives it the `facts.py` of its model, from
                     `model_table.py`, by which `named_models.py` also warns of a model that is ending.
    wires/           writes the request's body in one of three formats, and later reads the reply's.
    transport.py     sends one HTTP POST, on a `connection.py` whose `sockets.py` keep a total deadline.
                     `http_response.py` parses what comes back.
    streams/         puts a streamed reply together, into the body that `wires/` reads.
    relay/           passes on a body that another library wrote, in place of `wires/`.
    failures.py      classes a provider's error. `refusals.py` learns from it which parameters to leave out,
                     and `overflow.py` what it says of the model's context.

Before a call, `bounds.py` gives the most input tokens that it can be billed, with `pictures.py` for a picture's, and
`prices.py` gives the price of a token, with `families.py` for a model that is not listed. After a call,
`json_reply.py` finds the JSON object in the model's text. `strict_json.py` parses whatever a provider or a model wrote.
"""
