"""The scripted model: runs the script for each call and keeps the record."""

import json
import threading
import time
from collections.abc import Callable, Sequence
from typing import Self

from awp_celery.json_object import Json
from awp_celery.testing import _formats
from awp_celery.testing._http import Exchange, Listener
from awp_celery.testing._script import Answer, Call, Drip, Failure, Outcome, Response, Script

# Nothing announces a hang-up while a script is blocked, so a wait also looks again this often.
_RECHECK_SECONDS = 0.05


class ScriptedModel:
    """A model server on 127.0.0.1, for use in a `with` block.

    `script` is one answer for every call, a list of answers to give in order, or a function from
    a `Call` to an answer. The function runs in the connection's own thread, so it may block.
    """

    def __init__(self, script: Script, *, port: int = 0) -> None:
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
        anthropic = exchange.path.endswith("/messages")
        if not anthropic and not exchange.path.endswith("/chat/completions"):
            return _fail(exchange, Failure(404, "Use /v1/chat/completions or /v1/messages."), anthropic)
        try:
            call = _formats.read_call(json.loads(exchange.body), exchange.headers, exchange.hung_up)
            prompt_tokens = _formats.prompt_tokens(call)
            objection = _formats.objection(call, anthropic)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            return _fail(exchange, Failure(400, f"Malformed request: {error!r}"), anthropic)
        with self._changed:
            self._calls.append(call)
            self._changed.notify_all()
        completion = None
        try:
            outcome = objection or self._run_script(call)
            if isinstance(outcome, Answer):
                completion = _formats.complete(outcome, call.max_tokens)
        except BaseException as error:  # pytest's own failures are not Exceptions.
            self._script_error = self._script_error or error
            outcome = Failure(500, f"The script raised {error!r}")
        if isinstance(outcome, Failure):
            return _fail(exchange, outcome, anthropic)

        with self._changed:
            call.input_tokens = prompt_tokens
            call.output_tokens = completion.tokens if completion else 0
            self._changed.notify_all()
        if isinstance(outcome, Answer) and completion:
            write_reply = _formats.anthropic_reply if anthropic else _formats.openai_reply
            return _answer(exchange, outcome, write_reply(call, completion))
        if isinstance(outcome, Drip):
            return exchange.drip()
        return exchange.disconnect()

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


def _answer(exchange: Exchange, answer: Answer, reply: Json) -> None:
    if not answer.usage:
        del reply["usage"]
    if answer.delay > 0:
        exchange.pause(answer.delay)
    exchange.reply(200, reply)


def _fail(exchange: Exchange, failure: Failure, anthropic: bool) -> None:
    status = 200 if failure.inside_200 else failure.status
    header = "" if failure.retry_after is None else f"Retry-After: {failure.retry_after}\r\n"
    exchange.reply(status, _formats.error_reply(failure, anthropic), header)
