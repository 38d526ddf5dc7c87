"""The three formats in which providers are asked and answer. Nothing here does I/O or tests a model's name.

`chat.py`, `responses.py` and `messages.py` each write a request's body and read a whole reply's. `common.py` says what
such a module has. Each turn of a conversation must begin with the very bytes of the turn before, or it loses the
provider's cache and its signed thinking is refused. So how a message is written never depends on a later one.

    parameters.py     fits a request to the model's facts and refusals. `llm/call.py` does that before any format.
    tool_names.py     maps tools' names to those that providers accept, and back.
    tool_schemas.py   gives a tool's schema as it is sent, through `portable_schema.py` if a provider would refuse it.
    schemas.py        gives the part of an answer's schema that a provider can enforce.
    parts.py          translates pictures and files.
    caching.py        marks what the provider is to cache.
    openai_shapes.py  has what Chat Completions and Responses write and read alike.
    replies.py        makes the `Reply`: its ending, its tool calls' ids, and the reasoning to send back.
"""
