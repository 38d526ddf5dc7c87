"""AWP's Python classes. They reach models through the worker, so every call is metered and journalled."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from awp_celery.json_object import Json
from awp_celery.usercode.completions import completion_of, request_of
from awp_celery.usercode.parent import line

Folder = str | os.PathLike[str]


class _CallsWorker:
    """`standalone` overrides this, for a script that has no worker above it."""

    def _call(self, name: str, **arguments: Any) -> Any:
        return line().call(name, **arguments)


class AWPAgent(ABC):
    @property
    def name(self) -> str:
        return str(vars(self).get("_name") or line().job["agent_id"])

    @name.setter
    def name(self, value: str) -> None:
        self._name = value

    @abstractmethod
    def run(self, task: str, state: Json) -> Json:
        """Return {name: {..., "confidence": 0 to 1}}."""


class LLMClient:
    """`api_key` and `base_url` are accepted and ignored: the worker's settings decide where calls go."""

    def __init__(
        self, api_key: str | None = None, base_url: str | None = None, model: str | None = None, **_: Any
    ) -> None:
        self.model = model

    def chat(self, messages: Iterable[Mapping[str, Any]], **options: Any) -> Json:
        """Takes OpenAI's `tools`, `tool_choice` and `response_format`, and gives a reply of its shape."""
        return completion_of(self._ask(messages, options))

    def chat_text(self, messages: Iterable[Mapping[str, Any]], **options: Any) -> str:
        return str(self._ask(messages, options)["message"]["content"])

    def chat_json(self, messages: Iterable[Mapping[str, Any]], **options: Any) -> Json:
        reply = self._ask(messages, {"response_format": {"type": "json_object"}, **options})
        return self._read_json(reply["message"]["content"])

    def _ask(self, messages: Iterable[Mapping[str, Any]], options: Json) -> Any:
        max_tokens, temperature = options.get("max_tokens"), options.get("temperature")
        if max_tokens is not None and int(max_tokens) < 1:
            raise ValueError("max_tokens must be at least 1")
        return self._send(
            asked=request_of(list(messages), options),
            model=str(options.get("model") or self.model or ""),
            max_tokens=None if max_tokens is None else int(max_tokens),
            temperature=None if temperature is None else float(temperature),
        )

    def _send(self, asked: Json, model: str, max_tokens: int | None, temperature: float | None) -> Json:
        return dict(
            line().call("chat", asked=asked, model=model, max_tokens=max_tokens, temperature=temperature)
        )

    def _read_json(self, text: str) -> Json:
        return dict(line().call("read_json", text=text))


class ToolRegistry(_CallsWorker):
    """The tools that the agent's file grants. Each call is checked, counted and journalled."""

    def __init__(self, workflow_dir: Folder | None = None, **_: Any) -> None:
        self.workflow_dir = workflow_dir

    @property
    def tool_names(self) -> list[str]:
        return [tool["name"] for tool in self._call("tools")]

    def get_definitions(self) -> list[Json]:
        return [{"type": "function", "function": tool} for tool in self._call("tools")]

    def call(self, name: str, arguments: Mapping[str, Any] | None = None) -> Json:
        """Gives AWP's envelope: {"ok", "status", "data", "error"}."""
        return dict(self._call("tool", tool=str(name), arguments=dict(arguments or {})))


class StandaloneAgent(AWPAgent, _CallsWorker):
    """The built-in agent. Override `run`, `_build_system_prompt` or `_build_user_message` to change it."""

    def __init__(
        self,
        agent_dir: Folder | None = None,
        workflow_dir: Folder | None = None,
        llm: LLMClient | None = None,
        tool_registry: ToolRegistry | None = None,
    ) -> None:
        self.workflow_dir = Path(workflow_dir or Path.cwd())
        self.agent_dir = Path(agent_dir or Path(line().job["code"], line().job["path"]).parent)
        self.llm = llm or LLMClient()
        self.tool_registry = tool_registry or ToolRegistry(self.workflow_dir)

    def run(self, task: str, state: Json | None = None) -> Json:
        system, user = self._build_system_prompt(), self._build_user_message(task, state or {})
        return {self.name: self._call("converse", system=str(system), user=str(user))}

    def _build_system_prompt(self) -> str:
        return str(self._call("system_prompt"))

    def _build_user_message(self, task: str, state: Json) -> str:
        return str(self._call("user_message", task=str(task), state=dict(state)))
