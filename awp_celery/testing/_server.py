"""The scripted model: runs the script for each call and keeps the record."""

import json
import threading
import time
from collections.abc import Callable, Sequence
from typing import Self

from awp_celery.json_object import Json
from awp_celery.testing import _cache, _chat, _messages, _responses, _wire
from awp_celery.testing._completion import Completion, complete
from awp_celery.testing._http import Exchange, Listener
from awp_celery.testing._objections import objection
from awp_celery.testing._script import Answer, Call, Disconnect, Drip, Failure, Outcome, Response, Script

_WIRES: dict[str, _wire.Wire] = {"/chat/completions": _chat, "/responses": _responses, "/messages": _messages}
# Nothing announces a hang-up while a script is blocked, so a wait also looks again this often.
_RECHECK_SECONDS = 0.05


class ScriptedModel:
    """A model server on 127.0.0.1, for use in a `with` block.

    `script` is one answer for every call, a list of answers to give in order, or a function from
    a `Call` to an answer. The function runs in the connection's own thread, so it may block.
    With `context_tokens`, a request is refused if its prompt and its output cap add up to more.
    """

    def __init__(self, script: Script, *, port: int = 0, context_tokens: int | None = None) -> None:
        if context_tokens is not None and context_tokens < 1:
            raise ValueError(
                f"context_tokens must be at least 1, or None for no limit, not {context_tokens}."
            )
        self._context_tokens = context_tokens
        self._cache = _cache.PromptCache()
        self._port = port
        self._listener: Listener | None = None
        self._changed = threading.Condition()
        self._calls: list[Call] = []
        self._script_error: BaseException | None = None
        self.script = script

    def __enter__(self) -> Self:
        self._listener = Listener(self._port, self._handle)
        return self

    def __exit__(self, *exc_info: object) -> None:
        if self._listener:
            self._listener.close()
        error = self._script_error
        self._script_error = None
        if error:
            raise error

    @property
    def url(self) -> str:
        """The base URL, ending in `/v1`."""
        if self._listener is None:
            raise RuntimeError("The server has not started. Use it as `with ScriptedModel(...) as model:`.")
        return f"http://127.0.0.1:{self._listener.port}/v1"

    @property
    def env(self) -> dict[str, str]:
        """The environment variables that send every model call here."""
        return {"LLM_BASE_URL": self.url, "LLM_API_KEY": "scripted-model-key", "LLM_MODEL": "scripted"}

    @property
    def script(self) -> Script:
        """What the server answers with. Setting it starts a list of answers from its beginning."""
        return self._script

    @script.setter
    def script(self, script: Script) -> None:
        with self._changed:
            self._script = script
            self._answers_given = 0

    @property
    def calls(self) -> list[Call]:
        """Every call so far, in order of arrival."""
        return self._calls

    @property
    def billed_tokens(self) -> int:
        """The tokens of all the calls so far."""
        with self._changed:
            return sum(call.tokens for call in self._calls)

    def wait_for(self, condition: int | Callable[[list[Call]], object], timeout: float = 30) -> None:
        """Wait for that many calls, or until `condition(calls)` is true. Raises TimeoutError."""

        def is_met() -> object:
            if callable(condition):
                return condition(self._calls)
            return len(self._calls) >= condition

        deadline = time.monotonic() + timeout
        with self._changed:
            while not is_met():
                remaining = deadline - time.monotonic()
                if remaining <= 0:
                    raise TimeoutError(f"Still waiting after {timeout} s, with {len(self._calls)} calls.")
                self._changed.wait(min(remaining, _RECHECK_SECONDS))

    def _handle(self, exchange: Exchange) -> None:
        wire = next((wire for path, wire in _WIRES.items() if exchange.path.endswith(path)), None)
        if wire is None:
            return _fail(exchange, Failure(404, "Use /v1/chat/completions, /v1/responses or /v1/messages."))
        try:
            prompt = wire.read(json.loads(exchange.body))
            call = prompt.as_call(exchange.headers, exchange.hung_up)
            prompt_tokens = prompt.count_tokens()
            refusal = objection(prompt, prompt_tokens, self._context_tokens)
            prefixes = _cache.prefixes_of(prompt)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            return _fail(exchange, Failure(400, f"Malformed request: {error!r}"))
        with self._changed:
            self._calls.append(call)
            self._changed.notify_all()
        completion = None
        try:
            outcome = refusal or self._run_script(call)
            if isinstance(outcome, Answer):
                completion = complete(outcome, prompt, prompt.cap or self._room_after(prompt_tokens))
        except BaseException as error:  # pytest's own failures are not Exceptions.
            self._script_error = self._script_error or error
            outcome = Failure(500, f"The script raised {error!r}")
        if not isinstance(outcome, Failure):
            self._bill(call, prompt_tokens, prefixes, completion)
        if not isinstance(outcome, Answer):
            return _withhold_answer(exchange, call, outcome)
        assert completion
        return _answer(exchange, wire, call, completion, outcome)

    def _room_after(self, prompt_tokens: int) -> int | None:
        return None if self._context_tokens is None else self._context_tokens - prompt_tokens

    def _bill(
        self, call: Call, prompt_tokens: int, prefixes: list[_cache.Prefix], completion: Completion | None
    ) -> None:
        with self._changed:
            call.input_tokens = prompt_tokens
            call.output_tokens = completion.tokens if completion else 0
            call.cache_read_tokens, call.cache_write_tokens = self._cache.use(prefixes, time.monotonic())
            self._changed.notify_all()

    def _run_script(self, call: Call) -> Outcome:
        with self._changed:
            script = self._script
            position = self._answers_given
            self._answers_given += 1
        response: Response
        if callable(script):
            response = script(call)
        elif isinstance(script, Sequence) and not isinstance(script, str):
            if position >= len(script):
                raise AssertionError(f"The script has {len(script)} answers and got call {position + 1}.")
            response = script[position]
        else:
            response = script
        if isinstance(response, str | dict):
            return Answer(response)
        if not isinstance(response, Outcome):
            raise TypeError(
                f"Answer with a dict, str, Answer, Failure, Drip or Disconnect, not {response!r}."
            )
        return response


def _answer(exchange: Exchange, wire: _wire.Wire, call: Call, completion: Completion, answer: Answer) -> None:
    if answer.delay > 0:
        exchange.pause(answer.delay)
    if call.body.get("stream"):
        bursts = _wire.bursts(wire, call, completion, answer)
        if isinstance(answer.broken_by, Drip):
            return exchange.stall(bursts, answer.pace)
        return exchange.stream(bursts, answer.pace, then_close=isinstance(answer.broken_by, Disconnect))
    if answer.pace:
        exchange.pause(answer.pace * len(_wire.words(completion.text)))
    if answer.broken_by:
        return _withhold_answer(exchange, call, answer.broken_by)
    return exchange.reply(200, wire.reply(call, completion, answer))


def _withhold_answer(exchange: Exchange, call: Call, outcome: Failure | Drip | Disconnect) -> None:
    if isinstance(outcome, Failure):
        _fail(exchange, outcome)
    elif isinstance(outcome, Disconnect):
        exchange.disconnect()
    elif call.body.get("stream"):
        exchange.stall([b""], seconds_between=0)
    else:
        exchange.drip()


def _fail(exchange: Exchange, failure: Failure) -> None:
    """Send an error as a whole body, whether or not a stream was asked for."""
    status = 200 if failure.inside_200 else failure.status
    header = "" if failure.retry_after is None else f"Retry-After: {failure.retry_after}\r\n"
    body: Json = {"error": _wire.error_of(failure, failure.inside_200)}
    if exchange.path.endswith("/messages"):
        body["type"] = "error"
        if failure.code:  # Anthropic's SDK looks for it here.
            body["error"]["details"] = {"error_code": failure.code}
    exchange.reply(status, body, header)
