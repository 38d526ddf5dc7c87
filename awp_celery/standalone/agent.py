"""`StandaloneAgent` outside a run. Each call becomes a run of one node, so it works as it does in a workflow."""

import threading
from pathlib import Path
from typing import TYPE_CHECKING, Any

from awp_celery.authoring.parsing import agent_file_at, manifest_at, parse_agent
from awp_celery.client import Client
from awp_celery.definition.files.bundle import MANIFEST_NAMES
from awp_celery.definition.loading.load import load_workflow
from awp_celery.errors import AwpError, InvalidInput
from awp_celery.fleet.submit.sources import InMemory
from awp_celery.json_object import Json
from awp_celery.lazy import cached_property
from awp_celery.settings import expand_home, load_settings
from awp_celery.standalone.bundles import has_manifest, one_agent
from awp_celery.standalone.llm_client import LLMClient
from awp_celery.usercode import classes
from awp_celery.usercode.classes import Folder
from awp_celery.usercode.members import with_attributes

if TYPE_CHECKING:
    from awp_celery.sandbox.jobs import AgentService

_HOOKS = (
    "_build_system_prompt",
    "_build_user_message",
    "_load_skills",
    "_load_memory",
    "_extract_context",
    "_run_simple",
    "_run_with_tools",
)


class StandaloneAgent(classes.StandaloneAgent):
    """Runs one agent of a workflow by itself, from a script.

        sceptic = StandaloneAgent("examples/review/agents/sceptic")
        result = sceptic.run("We should meet less often.")[sceptic.name]

    `agent_dir` is the agent's folder. `workflow_dir` supplies its tools and skills, and is by default the nearest
    folder above that has a manifest. `llm` supplies the model if the agent's file names none. The agent's own agent.py
    is not used.

    Each call is a run of one node, on an embedded server or on the fleet at `AWP_REDIS_URL`. The key and URL of `llm`
    serve an embedded run, and are refused for a fleet, whose workers have their own.

    A subclass may override the same methods as in an agent.py. Each of its calls of the inherited
    methods or of `tool_registry` is a run too, so one call does not see the files that another wrote.
    """

    def __init__(
        self,
        agent_dir: Folder,
        workflow_dir: Folder | None = None,
        llm: LLMClient | None = None,
        tool_registry: classes.ToolRegistry | None = None,
    ) -> None:
        given_path = expand_home(agent_dir).resolve()
        file = parse_agent(given_path)
        folder = given_path if given_path.is_dir() else given_path.parent
        home = expand_home(workflow_dir).resolve() if workflow_dir else _workflow_around(folder)
        if not home.is_dir():
            raise InvalidInput(f"{home} is not a folder. Give the one that holds {MANIFEST_NAMES[0]}.")
        llm = llm or LLMClient(model=file.model.name)
        if not isinstance(llm, LLMClient):
            raise InvalidInput(
                "`llm` must be an awp_celery.LLMClient. In a test, point one at a ScriptedModel."
            )
        self._runs = _Runs(file.identity.id, folder, home, llm)
        super().__init__(folder, home, llm, tool_registry or _Tools(self._runs))
        self.name = file.identity.id

    def run(self, task: str, state: Json | None = None) -> Json:
        """Have the agent do the task, with `state` as what earlier agents found, and give `{self.name: result}`.

        As in AWP, an agent that fails raises nothing. Its result is then `{"error": ..., "confidence": 0.0}`.
        """
        self._runs.work_on(task, dict(state or {}))
        if self._overrides(*_HOOKS) or self._has_own_parts():
            return super().run(task, state)
        self._runs.use(self.llm)
        return {self.name: self._runs.result()}

    def _call(self, name: "AgentService", **arguments: Any) -> Any:
        self._runs.use(self.llm)
        return self._runs.relay(name, arguments)

    # A run has edited copies of these two files, so they are read here.

    @cached_property
    def _config(self) -> Any:
        file = agent_file_at(self.agent_dir, load_settings().limits)
        return with_attributes(file.model_dump(mode="json", warnings=False))

    @cached_property
    def _manifest(self) -> Any:
        if not has_manifest(self.workflow_dir):
            return None
        manifest = manifest_at(self.workflow_dir, load_settings().limits)
        return with_attributes(manifest.model_dump(mode="json", warnings=False))


class _Tools(classes.ToolRegistry):
    """An agent's tools in a script, where each call is a run."""

    def __init__(self, runs: "_Runs") -> None:
        super().__init__()
        self._runs = runs

    def _call(self, name: "AgentService", **arguments: Any) -> Any:
        return self._runs.relay(name, arguments)


class _Runs:
    """Submits one agent's runs. They share a client, and so an embedded server and worker, which stop with it."""

    def __init__(self, name: str, agent_dir: Path, workflow_dir: Path, llm: LLMClient) -> None:
        self._name = name
        self._agent_dir = agent_dir
        self._workflow_dir = workflow_dir
        self._llm = llm
        self._thread = threading.local()
        self._lock = threading.Lock()
        self._client: Client | None = None

    def work_on(self, task: str, state: Json) -> None:
        """Set the task and state of this thread's later runs. A relayed call needs them for a prompt's placeholders."""
        self._thread.task = task
        self._thread.state = state

    def use(self, llm: object) -> None:
        """Give later runs the model, key and URL of the client that the agent now has."""
        if not isinstance(llm, LLMClient):
            return
        with self._lock:
            if llm._variables != self._llm._variables:
                self._client = None  # An embedded worker keeps the variables that it started with.
            self._llm = llm

    def result(self) -> Json:
        """Run the built-in agent, and give its result."""
        return self._run(None, {})

    def relay(self, service: "AgentService", arguments: Json) -> Any:
        """Make one of the calls that an agent.py would make to its worker, and give its value."""
        result = self._run(service, {"_call": [service, arguments]})
        if service == "converse":
            return result
        if "value" not in result:
            raise AwpError(result["error"])
        return result["value"]

    def _run(self, relayed: "AgentService | None", more_state: Json) -> Json:
        """Submit a run and wait for it. Gives its node's result, or AWP's result of a failure."""
        client = self._connected()
        task = getattr(self._thread, "task", "(no task)")
        state = getattr(self._thread, "state", {})
        limits = client._link.settings.limits
        bundle = one_agent(self._name, self._agent_dir, self._workflow_dir, limits, relayed)
        source = InMemory(self._workflow_dir, load_workflow(bundle, limits))
        handle = client.submit(source, task, state=state | more_state, model=self._llm.model)
        try:
            ended = handle.result()
        except KeyboardInterrupt:
            handle.cancel()
            raise
        # The state may hold an earlier result of this agent, so the step says whether there is a new one.
        step = next(iter(ended.steps), None)
        if step and step.status == "complete":
            return dict(ended.state[self._name])
        message = step.message if step else None
        return {"error": message or ended.message, "confidence": 0.0}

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
    """The nearest folder above an agent's that holds a manifest, or the agent's own if none does."""
    for above in folder.parents:
        if has_manifest(above):
            return above
    return folder
