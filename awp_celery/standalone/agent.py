"""`StandaloneAgent` outside a run. Each call becomes a run of one node, so it works as it does in a workflow."""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from awp_celery.authoring.parsing import parse_agent
from awp_celery.client import Client
from awp_celery.definition.files.bundle import MANIFEST_NAMES
from awp_celery.definition.loading.load import load_workflow
from awp_celery.errors import AwpError, InvalidInput
from awp_celery.fleet.submit.sources import InMemory
from awp_celery.json_object import Json
from awp_celery.settings import expand_home
from awp_celery.standalone.bundles import one_agent
from awp_celery.standalone.llm_client import LLMClient
from awp_celery.usercode import classes
from awp_celery.usercode.classes import Folder

_PROMPT_METHODS = ("_build_system_prompt", "_build_user_message")


class StandaloneAgent(classes.StandaloneAgent):
    """The built-in agent. Override `run`, `_build_system_prompt` or `_build_user_message` to change it."""

    def __init__(
        self,
        agent_dir: Folder,
        workflow_dir: Folder | None = None,
        llm: LLMClient | None = None,
        tool_registry: classes.ToolRegistry | None = None,
    ) -> None:
        folder = expand_home(agent_dir).resolve()
        file = parse_agent(folder)
        folder = folder if folder.is_dir() else folder.parent
        home = expand_home(workflow_dir).resolve() if workflow_dir else _workflow_around(folder)
        if not home.is_dir():
            raise InvalidInput(f"{home} is not a folder. Give the one that holds {MANIFEST_NAMES[0]}.")
        if not isinstance(llm := llm or LLMClient(model=file.model.name), LLMClient):
            raise InvalidInput(
                "`llm` must be an awp_celery.LLMClient. In a test, point one at a ScriptedModel."
            )
        self._runs = _Runs(file.identity.id, folder, home, llm)
        super().__init__(folder, home, llm, tool_registry or _Tools(self._runs.relay))
        self.name = file.identity.id

    def run(self, task: str, state: Json | None = None) -> Json:
        """Gives {name: result}. As in AWP, the result of a failure is {"error": ..., "confidence": 0}."""
        self._runs.about = task, dict(state or {})
        own_prompts = any(
            getattr(getattr(self, name), "__func__", None) is not getattr(StandaloneAgent, name)
            for name in _PROMPT_METHODS
        )
        return super().run(task, state) if own_prompts else {self.name: self._runs.result()}

    def _call(self, name: str, **arguments: Any) -> Any:
        return self._runs.relay(name, **arguments)


class _Tools(classes.ToolRegistry):
    def __init__(self, relay: Callable[..., Any]) -> None:
        super().__init__()
        self._relay = relay

    def _call(self, name: str, **arguments: Any) -> Any:
        return self._relay(name, **arguments)


class _Runs:
    """One agent's runs. They share a client, and so an embedded server and worker, which stop with it."""

    def __init__(self, name: str, agent_dir: Path, workflow_dir: Path, llm: LLMClient) -> None:
        self._name, self._agent_dir, self._workflow_dir, self._llm = name, agent_dir, workflow_dir, llm
        self._thread = threading.local()
        self._lock = threading.Lock()
        self._client: Client | None = None

    @property
    def about(self) -> tuple[str, Json]:
        """The task and state that this thread works on, which fill a prompt's placeholders."""
        return getattr(self._thread, "about", ("(no task)", {}))

    @about.setter
    def about(self, value: tuple[str, Json]) -> None:
        self._thread.about = value

    def result(self) -> Json:
        return self._run(None, {})

    def relay(self, name: str, **arguments: Any) -> Any:
        found = self._run(name, {"_call": [name, arguments]})
        if name == "converse":
            return found
        if "value" not in found:
            raise AwpError(found["error"])
        return found["value"]

    def _run(self, relayed: str | None, more_state: Json) -> Json:
        client, (task, state) = self._connected(), self.about
        limits = client._link.settings.limits
        bundle = one_agent(self._name, self._agent_dir, self._workflow_dir, limits, relayed)
        handle = client.submit(
            InMemory(self._workflow_dir, load_workflow(bundle, limits)),
            task,
            state=state | more_state,
            model=self._llm.model,
        )
        try:
            ended = handle.result()
        except KeyboardInterrupt:
            handle.cancel()
            raise
        # The state may hold an earlier result of this agent, so the step says whether there is a new one.
        step = next(iter(ended.steps), None)
        if step and step.status == "complete":
            return dict(ended.state[self._name])
        return {"error": (step and step.message) or ended.message, "confidence": 0.0}

    def _connected(self) -> Client:
        with self._lock:
            if self._client is None:
                client = Client()
                if self._llm._variables and not client._link.embedded:
                    raise InvalidInput(
                        "With AWP_REDIS_URL set, the agent runs on the fleet, with the workers' own keys. "
                        "Give its LLMClient no api_key and no base_url, or unset AWP_REDIS_URL."
                    )
                client._link.worker_variables = self._llm._variables
                self._client = client
            return self._client


def _workflow_around(folder: Path) -> Path:
    return next(
        (up for up in folder.parents if any((up / name).is_file() for name in MANIFEST_NAMES)), folder
    )
