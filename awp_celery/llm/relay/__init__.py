"""Passes on to a provider a request that another library wrote, and passes back the provider's answer.

`wires/` writes our own requests. Nothing here translates: a body goes out on the wire that it came in on, with its
unknown fields, and an answer comes back as the provider gave it. All that is added is an output cap, a request for
usage, and under a dollar cap a bound on the price. `steps/metered` reserves, records and replays around this
package.

Read `body.py` first. The files are:

    body.py        reads from a body its model, its output cap and its identity, and writes the body that is sent
    sizes.py       bounds the tokens of one part of a body
    unbounded.py   names what a body asks for whose cost has no bound
    shown.py       turns a body into the messages that `trace` shows
    sending.py     makes one try, and keeps the provider's `Answer` as it came
    answers.py     has that `Answer`, its stored form, and errors in each provider's shape
    streaming.py   makes a stream of an answer that came whole
"""
