"""The built-in agent: ask the model, run the tools it calls, and ask again until the answer keeps its contract."""

import json
from contextlib import suppress
from dataclasses import replace

from awp_celery.engine.events import Json
from awp_celery.llm.json_reply import UnreadableReply, read_json
from awp_celery.llm.types import Message, Reply, Request, ToolCall, ToolSpec, Usage, tool_result
from awp_celery.steps import prompts
from awp_celery.steps.assignments import Assignment
from awp_celery.steps.calls import ModelCalls
from awp_celery.steps.context import failure
from awp_celery.steps.generation import with_tools_registered
from awp_celery.steps.tool_calls import ToolCalls
from awp_celery.tools.access import CREATION_TOOLS, matches
from awp_celery.tools.generated.creation import brief
from awp_celery.tools.sdk import describe_sdk
from awp_celery.tools.types import Envelope

_NO_MORE_TOOLS = "You can call no more tools. Give your final answer now."
_SAME_CALLS_ALLOWED = 2
# Each of their calls gives the next thing, so repeating one is no sign of being stuck.
_WAITING_TOOLS = ("team.await_event", "inbox.receive")


class Conversation:
    def __init__(
        self, models: ModelCalls, tools: ToolCalls, assignment: Assignment, system: str, user: str
    ) -> None:
        self._models = models
        self._tools = tools
        self._assignment = assignment
        self._system = prompts.join(system, assignment.rules, *self._guidance())
        self._messages: list[Message] = [
            {"role": "system", "content": self._system},
            {"role": "user", "content": user},
        ]
        # Code makes tools through the sdk, and results through `tools_created`.
        self._offered = tuple(
            ToolSpec(**each) for name, each in tools.granted.items() if not matches(name, [CREATION_TOOLS])
        )
        self._form = "" if assignment.contract.prose else f" {prompts.JSON_ONLY}"
        self._rounds = 0
        self._tools_closed = False
        self._last_calls: list[tuple[str, Json | None]] = []
        self._previous: tuple[int, Usage] | None = None

    def result(self) -> Json:
        result = self._answer()
        if self._tools.grant.code_mode.tool_creation and not self._tools.grant.read_only:
            return with_tools_registered(result, self._tools, self._ask_aside)
        return result

    def _guidance(self) -> list[str]:
        code_mode = self._tools.grant.code_mode
        if self._tools.grant.read_only:
            return []
        return [
            prompts.titled("Code Mode", describe_sdk(self._tools.sdk_tools())) if code_mode.enabled else "",
            prompts.titled("Making Tools", brief(code_mode)) if code_mode.tool_creation else "",
        ]

    def _answer(self) -> Json:
        contract = self._assignment.contract
        asks_left = contract.validation.max_retries
        while True:
            self._take_steering(last=False)
            reply = self._next_reply()
            if reply.tool_calls and not self._tools_closed:
                self._run_tools(reply)
                continue
            result, problem = self._read(reply)
            if result is not None and problem is None:
                if not self._take_steering(last=True, said=reply.text):
                    return result
                continue
            if not asks_left:
                return contract.last_word(result, problem or "", reply.text)
            asks_left -= 1
            again = contract.validation.retry_prompt or f"Correct it.{self._form}"
            self._messages.append({"role": "assistant", "content": reply.text or "(nothing)"})
            self._messages.append(
                {"role": "user", "content": f"That answer cannot be used: {problem} {again}"}
            )

    def _take_steering(self, *, last: bool, said: str | None = None) -> bool:
        instructions = self._tools.steering(last=last)
        if instructions and said:
            self._messages.append({"role": "assistant", "content": said})
        self._messages += [{"role": "user", "content": f"Your driver says: {text}"} for text in instructions]
        return bool(instructions)

    def _next_reply(self) -> Reply:
        model, options = self._assignment.model, self._tools.grant.options
        contract = self._assignment.contract
        request = Request(
            tuple(self._messages),
            schema=contract.schema,
            json=not contract.prose,
            temperature=model.temperature,
        )
        if self._offered:
            # A forced choice holds for the first reply only, or the agent could never answer.
            choice = (
                options.tool_choice if len(self._messages) == 2 or options.tool_choice == "none" else None
            )
            choice = "none" if self._tools_closed else choice
            request = replace(
                request, tools=self._offered, tool_choice=choice, parallel_tool_calls=options.parallel_calls
            )
        reply = self._models.ask(model, request, self._previous)
        self._previous = (len(self._messages), reply.usage) if reply.usage else None
        if reply.ending == "refusal":
            raise failure("provider_error", f"The model refused to answer: {reply.text[:500]}")
        return reply

    def _run_tools(self, reply: Reply) -> None:
        self._messages.append(reply.message)
        for call in reply.tool_calls:
            envelope = self._run_tool(call)
            self._messages.append(
                tool_result(call.id, json.dumps(envelope, ensure_ascii=False), not envelope["ok"])
            )
        self._rounds += 1
        if self._tools_closed or self._tools.used_up or self._rounds >= self._tools.grant.rounds:
            self._tools_closed = True
            self._messages.append({"role": "user", "content": _NO_MORE_TOOLS + self._form})

    def _run_tool(self, call: ToolCall) -> Json:
        # A tool that was not offered keeps the form its name has on the wire.
        name = call.name if "." in call.name else call.name.replace("_", ".", 1)
        asked = (name, call.arguments)
        if self._last_calls == [asked] * _SAME_CALLS_ALLOWED and name not in _WAITING_TOOLS:
            self._tools_closed = True
            return Envelope(
                status=429, error="This is the third identical call in a row, so it was not made."
            )
        self._last_calls = [*self._last_calls, asked][-_SAME_CALLS_ALLOWED:]
        return self._tools.call(name, call.arguments)

    def _read(self, reply: Reply) -> tuple[Json | None, str | None]:
        try:
            result = self._assignment.contract.read(reply)
        except UnreadableReply:
            if reply.ending == "length":
                return None, "It was cut off at the output cap (max_tokens), so it has to be shorter."
            return None, "It is not a JSON object."
        return result, self._assignment.contract.problem(result)

    def _ask_aside(self, question: str) -> Json | None:
        messages = ({"role": "system", "content": self._system}, {"role": "user", "content": question})
        with suppress(UnreadableReply):
            return read_json(self._models.ask(self._assignment.model, Request(messages, json=True)).text)
        return None
