"""AWP's Python classes, as a workflow's own code gets them from `awp`, `awp.agent` and `awp.runtime`.

They reach models and tools through the worker, so every call is metered and journalled. `steps/agent/own_code.py`
serves those calls. A plain script has no worker, and gets the subclasses in `standalone`.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any

from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.usercode.completions import completion_of, request_of, sampling_of
from awp_celery.usercode.members import Alias, is_replaced, with_attributes
from awp_celery.usercode.parent import agent_job, line
from awp_celery.usercode.tool_loop import ToolExecutor, answer_with_tools

if TYPE_CHECKING:
    from awp_celery.llm.types import ChatRequest, StoredReply
    from awp_celery.sandbox.jobs import AgentService, Opening

Folder = str | os.PathLike[str]

# The methods that the built-in agent would not call, since its conversation is held in the worker.
_CLIENT_METHODS = ("chat", "chat_json", "chat_with_tools")
_REGISTRY_METHODS = ("call", "get_definitions")
_DEFAULT_TOOL_ROUNDS = 10


class _CallsWorker:
    """A class whose calls go to the worker. `standalone` overrides `_call`, for a script that has no worker."""

    def _call(self, name: "AgentService", **arguments: Any) -> Any:
        return line().call(name, **arguments)


class AWPAgent(ABC):
    """The base of the class in an agent.py. A subclass implements `run`.

    Its constructor is given those of `agent_dir`, `workflow_dir`, `llm` and `tool_registry` that it names.
    """

    @property
    def name(self) -> str:
        """The key under which `run` returns its result. It is the agent's id unless another name has been set."""
        return str(vars(self).get("_name") or agent_job()["agent_id"])

    @name.setter
    def name(self, value: str) -> None:
        self._name = value

    @abstractmethod
    def run(self, task: str, state: Json) -> Json:
        """Do the task, and return `{self.name: {..., "confidence": 0.9}}`, with a confidence from 0 to 1.

        `state` is the part of the run's state that this agent may see. Any other keys that are returned are merged
        into the run's state. The method may be `async`.

        After a wait or a crash it starts again from the top, and calls that it has made before get their recorded
        answers. So keep the time and random values out of prompts, and make side effects through tools.
        """


class LLMClient:
    """Calls a model through the worker, which counts each call against the run's budget and records its reply.

    Without a `model`, it uses the agent's own. `api_key` and `base_url` are accepted and ignored, because the worker's
    settings decide where calls go.

    Each method takes messages in OpenAI's shape, and the options `model`, `max_tokens` and `temperature`. A call that
    fails raises `AwpError`.
    """

    def __init__(
        self, api_key: str | None = None, base_url: str | None = None, model: str | None = None, **_: Any
    ) -> None:
        self.model = model

    def chat(self, messages: Iterable[Mapping[str, Any]], **options: Any) -> Json:
        """Ask the model, and give its whole reply in the shape of OpenAI's chat completion.

        This also takes OpenAI's `tools`, `tool_choice` and `response_format`. It runs no tool that the model calls.
        """
        return completion_of(self._ask(messages, options))

    def chat_text(self, messages: Iterable[Mapping[str, Any]], **options: Any) -> str:
        """Ask the model, and give the text of its reply."""
        return str(self.chat(messages, **options)["choices"][0]["message"]["content"])

    def chat_json(self, messages: Iterable[Mapping[str, Any]], **options: Any) -> Json:
        """Ask the model, and give the JSON object in its reply. The prompt itself must ask for JSON.

        A reply that holds no JSON object raises `AwpError`.
        """
        in_json = {"response_format": {"type": "json_object"}, **options}
        return self._read_json(self.chat_text(messages, **in_json))

    def chat_stream_text(self, messages: Iterable[Mapping[str, Any]], **options: Any) -> str:
        """The same as `chat_text`. As in AWP, it gives the text once the reply is whole."""
        return self.chat_text(messages, **options)

    def chat_stream_json(self, messages: Iterable[Mapping[str, Any]], **options: Any) -> Json:
        """The same as `chat_json`."""
        return self.chat_json(messages, **options)

    def chat_with_tools(
        self,
        messages: Iterable[Mapping[str, Any]],
        tools: list[Json],
        tool_executor: ToolExecutor,
        max_rounds: int = _DEFAULT_TOOL_ROUNDS,
        tool_choice: str | Json | None = None,
        parallel_tool_calls: bool | None = None,
        **options: Any,
    ) -> Json:
        """Ask the model, answer its calls with `tool_executor(name, arguments)`, and give its last message.

        `tool_choice` holds for the first reply, which by default must call a tool. After `max_rounds` the model is
        asked to answer without tools. Calls are made one after another, whatever `parallel_tool_calls` says.
        """

        def ask(so_far: list[Mapping[str, Any]], choice: str | Json | None) -> Json:
            completion = self.chat(so_far, tools=tools, tool_choice=choice, **options)
            return dict(completion["choices"][0]["message"])

        if not tools:
            return ask(list(messages), None)
        return answer_with_tools(ask, list(messages), tool_executor, max_rounds, tool_choice or "required")

    def close(self) -> None:
        """Do nothing, since a client holds no connection of its own."""

    def _ask(self, messages: Iterable[Mapping[str, Any]], options: Mapping[str, Any]) -> "StoredReply":
        max_tokens, temperature = sampling_of(options)
        asked = request_of(list(messages), options)
        model = str(options.get("model") or self.model or "")
        return self._send(asked=asked, model=model, max_tokens=max_tokens, temperature=temperature)

    # `standalone` overrides these two, to go straight to the provider.

    def _send(
        self, asked: "ChatRequest", model: str, max_tokens: int | None, temperature: float | None
    ) -> "StoredReply":
        reply: StoredReply = line().call(
            "chat", asked=asked, model=model, max_tokens=max_tokens, temperature=temperature
        )
        return reply

    def _read_json(self, text: str) -> Json:
        return dict(line().call("read_json", text=text))


class ToolRegistry(_CallsWorker):
    """The tools that the agent's file grants. The worker checks, counts and journals each call."""

    def __init__(self, workflow_dir: Folder | None = None, **_: Any) -> None:
        self.workflow_dir = workflow_dir

    @property
    def tool_names(self) -> list[str]:
        """The names of the granted tools, such as `file.read`."""
        return [tool["name"] for tool in self._call("tools")]

    def get_definitions(self, allowed: Iterable[str] | None = None) -> list[Json]:
        """The granted tools in the shape that `LLMClient.chat` takes as `tools`.

        `allowed` narrows them to those that match one of its names or patterns, such as `file.*`.
        """
        patterns = [allowed] if isinstance(allowed, str) else list(allowed or ())
        tools = self._call("tools")
        if patterns:
            tools = [tool for tool in tools if any(fnmatchcase(tool["name"], each) for each in patterns)]
        return [{"type": "function", "function": tool} for tool in tools]

    def call(self, name: str, arguments: Mapping[str, Any] | None = None) -> Json:
        """Call a tool, and give AWP's result, which has `ok`, `status`, `data` and `error`.

        A tool that fails or is not granted raises nothing. Its result has `ok` false, and `error` says why.
        """
        return dict(self._call("tool", tool=str(name), arguments=dict(arguments or {})))


class StandaloneAgent(AWPAgent, _CallsWorker):
    """The built-in agent, as a class for an agent.py to build on.

    A subclass may override `run` and each `_build_*`, `_run_*` method, `_load_skills`, `_load_memory` and
    `_extract_context`. It may also assign to `_llm` and `_tools`, which are other names of `llm` and `tool_registry`.
    """

    _llm = Alias("llm")
    _tools = Alias("tool_registry")
    _agent_dir = Alias("agent_dir")
    _workflow_dir = Alias("workflow_dir")

    def __init__(
        self,
        agent_dir: Folder | None = None,
        workflow_dir: Folder | None = None,
        llm: LLMClient | None = None,
        tool_registry: ToolRegistry | None = None,
    ) -> None:
        self.workflow_dir = Path(workflow_dir or Path.cwd())
        self.agent_dir = Path(agent_dir or _running_agents_folder())
        self.llm = llm or LLMClient()
        self.tool_registry = tool_registry or ToolRegistry(self.workflow_dir)

    @cached_property
    def _config(self) -> Any:
        """The agent's file, to read as in `self._config.model.name`. Changing it has no effect."""
        return with_attributes(self._call("definition", part="agent"))

    @cached_property
    def _manifest(self) -> Any:
        """The workflow's manifest, to read in the same way."""
        return with_attributes(self._call("definition", part="manifest"))

    def run(self, task: str, state: Json | None = None) -> Json:
        """Have the agent do the task with its model, tools and output checks, and give `{self.name: result}`."""
        system = str(self._build_system_prompt())
        user = str(self._build_user_message(task, state or {}))
        messages = [{"role": "system", "content": system}, {"role": "user", "content": user}]
        if not self._overrides("_run_simple", "_run_with_tools") and not self._has_own_parts():
            return {self.name: self._converse(messages, None, {})}
        model = self._config.model
        options = {
            "model": model.name,
            "temperature": model.parameters.temperature,
            "max_tokens": model.parameters.max_tokens,
        }
        if tool_defs := self._tools.get_definitions(None):
            return {self.name: self._run_with_tools(messages, tool_defs, **options)}
        return {self.name: self._run_simple(messages, **options)}

    def _run_simple(self, messages: list[Json], **options: Any) -> Json:
        """Get the result for these messages, with no tools. `run` calls this for an agent that has none."""
        if self._has_own_parts():
            return dict(self._llm.chat_json(messages, **options))
        return self._converse(messages, [], options)

    def _run_with_tools(self, messages: list[Json], tool_defs: list[Json], **options: Any) -> Json:
        """Get the result for these messages, with these tools on offer. `run` calls this for an agent that has some."""
        if not self._has_own_parts():
            return self._converse(messages, tool_defs, options)
        rules = self._config.capabilities.tools
        from_file = {"max_rounds": rules.max_calls or _DEFAULT_TOOL_ROUNDS, "tool_choice": rules.tool_choice}
        answer = self._llm.chat_with_tools(
            messages, tools=tool_defs, tool_executor=self._tools.call, **(from_file | options)
        )
        return dict(self._call("read_json", text=answer["content"]))

    def _build_system_prompt(self) -> str:
        """The agent's system prompt, with its skills and its long-term memory."""
        own = {}
        if self._overrides("_load_skills"):
            own["skills"] = str(self._load_skills() or "")
        if self._overrides("_load_memory"):
            own["memory"] = str(self._load_memory() or "")
        return str(self._call("system_prompt", **own))

    def _build_user_message(self, task: str, state: Json) -> str:
        """The agent's first message, which holds the state, a list of files, the output format and the task."""
        if self._overrides("_extract_context"):
            context = str(self._extract_context(state) or "")
            return str(self._call("user_message", task=str(task), state={}, context=context))
        return str(self._call("user_message", task=str(task), state=dict(state)))

    def _load_skills(self) -> str:
        """The text of the agent's skills, for the system prompt."""
        return str(self._call("skills"))

    def _load_memory(self) -> str:
        """The text from long-term memory, for the system prompt."""
        return str(self._call("memory"))

    def _extract_context(self, state: Json) -> str:
        """What the first message shows of the state and of the run's files."""
        return str(self._call("context", state=dict(state)))

    def _load_file(self, relative_path: str) -> str:
        """The text of a file in the agent's folder, or "" if there is none."""
        path = self.agent_dir / relative_path
        return path.read_text(encoding="utf-8") if path.is_file() else ""

    def _load_output_schema(self) -> Json | None:
        """The JSON Schema of the agent's result, or None if it declares none."""
        schema: Json | None = self._call("definition", part="output_schema")
        return schema

    @staticmethod
    def _extract_json(text: str) -> Json | None:
        """The JSON object in a model's reply, or None if it holds none."""
        from awp_celery.llm.json_reply import UnreadableReply, read_json  # Few agents need it.

        try:
            return read_json(text)
        except UnreadableReply:
            return None

    def _overrides(self, *names: str) -> bool:
        return is_replaced(self, StandaloneAgent, names)

    def _has_own_parts(self) -> bool:
        """Whether the client or the registry has methods of the user's, which only this process can call."""
        # A subclass may have left out our constructor.
        has_own_client = is_replaced(getattr(self, "llm", None), LLMClient, _CLIENT_METHODS)
        return has_own_client or is_replaced(
            getattr(self, "tool_registry", None), ToolRegistry, _REGISTRY_METHODS
        )

    def _converse(self, messages: list[Json], tool_defs: list[Json] | None, options: Json) -> Json:
        """Have the worker hold the conversation. With `tool_defs` of None, it offers the granted tools."""
        asked = request_of(list(messages), {"tools": tool_defs})
        max_tokens, temperature = sampling_of(options)
        opening: Opening = {
            "messages": asked["messages"],
            "tools": None if tool_defs is None else asked["tools"],
            "model": str(options.get("model") or ""),
            "client_model": str(getattr(getattr(self, "llm", None), "model", None) or ""),
            "max_tokens": max_tokens,
            "temperature": temperature,
        }
        if all(message["role"] == "system" for message in opening["messages"]):
            raise ValueError("messages must hold more than a system prompt")
        return dict(self._call("converse", opening=opening))


def _running_agents_folder() -> Path:
    job = agent_job()
    return Path(job["code"], job["path"]).parent
