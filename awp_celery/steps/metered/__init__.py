"""The metered endpoint: a provider's API on loopback, through which any library's model calls take our one path.

A process that runs a workflow's code is given an address and a token that are good for it alone. A request that
comes there is reserved, sent, recorded and committed by `model_calls`, like one of our own. So after a crash it is
answered from the journal, and no cap is passed. The real keys stay in the worker.

Each request is served on its connection's thread. Those threads and the step's own take turns with the attempt, by its
`Baton`, and wait for providers side by side.

Read `endpoint.py` first. The files are:

    endpoint.py     serves the requests of one process, from when it starts until its last call is recorded
    exchange.py     is one call, from the request until a caller has the whole answer. A library's retry joins it
    admittance.py   decides from a request's path and headers what it asks for, and with which key
    variables.py    chooses the environment variables that point a library here
    other_routes.py passes on a request that is no model call
    server.py       is the one listener of a worker's process, and `caller.py` one request's connection
"""
