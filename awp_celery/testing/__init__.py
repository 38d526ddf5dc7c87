"""A scripted model server for testing workflows without a provider.

It speaks Chat Completions, Responses and Messages, streamed or not, over real HTTP on loopback, and records what
it billed. So a test runs the same code as production does, down to the socket:

    with ScriptedModel([Failure(429), {"answer": 42, "confidence": 0.9}]) as model:
        ...  # Run a workflow with `model.env` in its worker's environment.
    assert model.calls[-1].prompt

The server behaves as a provider would. It refuses a request that a provider would refuse, cuts an answer at the
request's output cap, and bills a call even if the client has hung up. An error in the script is answered with a 500,
and is raised again when the `with` block ends.

The names below are public, and the modules are not. Read `_script.py` first, for what a script is given and may
answer. `_server.py` runs the script for each call. `_chat.py`, `_responses.py` and `_messages.py` are each a
`_wire.Wire`: they read a request into a `_prompt.Prompt`, and write a `_completion.Completion` as a reply or a
stream. `_objections.py` says what is refused, `_cache.py` is Claude's prompt cache, `_tokens.py` counts tokens, and
`_http.py` has the sockets. None of them uses `llm`, so a mistake there cannot hide itself here.
"""

from awp_celery.testing._script import Answer, Call, Disconnect, Drip, Failure
from awp_celery.testing._server import ScriptedModel

__all__ = ["Answer", "Call", "Disconnect", "Drip", "Failure", "ScriptedModel"]
