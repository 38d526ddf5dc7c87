"""Turns the bytes of a provider's response into one whole body, whether or not the provider streamed it.

The body is the JSON that the same wire gives when it is not asked to stream, so `wires/` reads one shape only. Nothing
here does I/O or knows of `Request` and `Reply`. However the bytes are split, the body is the same.

    reader.py      is fed the bytes. It tells a stream from a whole body, and keeps the size limit.
    sse.py         splits a stream into server-sent events.
    assembler.py   has what the assemblers share: how far a stream has come, and the error that ended it.
    chat.py        with `responses.py` and `messages.py`, assembles the events of one wire each.

Only a finished reply is a reply. A body has `usage` only if the provider has given its last count, since a count from
the middle of a stream is less than the bill.
"""
