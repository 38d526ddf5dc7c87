"""AWP's Python classes, as a workflow's own code gets them from `awp`, `awp.agent` and `awp.runtime`.

They reach models and tools through the worker, so every call is metered and journalled. `steps/agent/own_code.py`
serves those calls. A plain script has no worker, and gets the subclasses in `standalone`.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from awp_celery.json_object import Json
from awp_celery.usercode.completions import completion_of, request_of
from awp_celery.usercode.parent import agent_job, line

if TYPE_CHECKING:
    from awp_celery.llm.types import ChatRequest, StoredReply
    from awp_celery.sandbox.jobs import AgentService

Folder = str | os.PathLike[str]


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
        reply = self._ask(messages, options)
        return reply["message"]["content"]

    def chat_json(self, messages: Iterable[Mapping[str, Any]], **options: Any) -> Json:
        """Ask the model, and give the JSON object in its reply. The prompt itself must ask for JSON.

        A reply that holds no JSON object raises `AwpError`.
        """
        reply = self._ask(messages, {"response_format": {"type": "json_object"}, **options})
        return self._read_json(reply["message"]["content"])

    def _ask(self, messages: Iterable[Mapping[str, Any]], options: Mapping[str, Any]) -> "StoredReply":
        max_tokens = options.get("max_tokens")
        if max_tokens is not None:
            max_tokens = int(max_tokens)
            if max_tokens < 1:
                raise ValueError("max_tokens must be at least 1")
        asked = request_of(list(messages), options)
        model = str(options.get("model") or self.model or "")
        temperature = options.get("temperature")
        if temperature is not None:
            temperature = float(temperature)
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

    def get_definitions(self) -> list[Json]:
        """The granted tools in the shape that `LLMClient.chat` takes as `tools`."""
        return [{"type": "function", "function": tool} for tool in self._call("tools")]

    def call(self, name: str, arguments: Mapping[str, Any] | None = None) -> Json:
        """Call a tool, and give AWP's result, which has `ok`, `status`, `data` and `error`.

        A tool that fails or is not granted raises nothing. Its result has `ok` false, and `error` says why.
        """
        return dict(self._call("tool", tool=str(name), arguments=dict(arguments or {})))


class StandaloneAgent(AWPAgent, _CallsWorker):
    """The built-in agent, as a class for an agent.py to build on.

    Override `_build_system_prompt` or `_build_user_message` to change its prompts, or `run` to do something before or
    after it. `llm` and `tool_registry` are there for a subclass's own calls.
    """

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

    def run(self, task: str, state: Json | None = None) -> Json:
        """Have the agent do the task with its model, tools and output checks, and give `{self.name: result}`."""
        system = self._build_system_prompt()
        user = self._build_user_message(task, state or {})
        return {self.name: self._call("converse", system=str(system), user=str(user))}

    def _build_system_prompt(self) -> str:
        """The agent's system prompt, with its skills and its long-term memory."""
        return str(self._call("system_prompt"))

    def _build_user_message(self, task: str, state: Json) -> str:
        """The agent's first message, which holds the state, a list of files, the output format and the task."""
        return str(self._call("user_message", task=str(task), state=dict(state)))


def _running_agents_folder() -> Path:
    job = agent_job()
    return Path(job["code"], job["path"]).parent
