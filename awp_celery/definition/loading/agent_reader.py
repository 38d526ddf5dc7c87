"""Finds and reads the agents that a manifest names."""

from collections import Counter
from collections.abc import Iterator

from awp_celery.definition.checks.graph import GRAPH
from awp_celery.definition.checks.tool import check_declared_tools, check_tool_creation
from awp_celery.definition.files.agent_folder import AGENT_FILE_NAMES, AgentFolder, agent_folder_names
from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.loading.agents import check_declares_output, read_agent
from awp_celery.definition.loading.guards import agent_guards
from awp_celery.definition.models.agent_file import AgentFile
from awp_celery.definition.models.capabilities import DynamicTools
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.orchestration import Node, Orchestration
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import KeyPath
from awp_celery.definition.syntax.problems import suggest
from awp_celery.definition.syntax.report import Place, Source
from awp_celery.definition.workflow import Agent, Guard
from awp_celery.limits import Limits


def check_agent_tools(file: AgentFile, dynamic_tools: DynamicTools | None, source: Source) -> None:
    check_declared_tools(file.capabilities.custom_tools, source, "capabilities", "custom_tools")
    check_tool_creation(file.capabilities.codemode, dynamic_tools, source)


class AgentReader:
    """Reads each agent folder once, however many nodes use it."""

    def __init__(self, bundle: Bundle, manifest: Manifest, source: Source, limits: Limits) -> None:
        self.by_folder: dict[str, Agent] = {}  # every agent read so far
        self.guards: list[Guard] = []  # those in the files of these agents
        self._bundle = bundle
        self._manifest = manifest
        self._source = source
        self._limits = limits
        self._sources: dict[str, Source | None] = {}  # by folder; None for a file that is unreadable
        self._names = agent_folder_names(bundle)

    def for_nodes(self, graph: tuple[Node, ...]) -> dict[str, Agent]:
        """The agent of each node that has one of its own, by node id. `agents/<id>` wins over the node's `agent`."""
        agents = {}
        for index, node in enumerate(graph):
            if not _has_own_agent(node):
                continue
            candidates = [f"agents/{node.id}"]
            if node.agent:
                candidates += [node.agent, f"agents/{node.agent}"]
            if folder := AgentFolder.among(self._bundle, *candidates):
                if agent := self._read(folder, needs_contract=True):
                    agents[node.id] = agent
            elif node.id:
                place = self._source.at(*GRAPH, index, "agent")
                self._report_no_agent(f"`{node.id}`", node.agent or node.id, place)
        self._check_ids(agents)
        return agents

    def named(self, graph: tuple[Node, ...]) -> dict[str, Agent]:
        """The stand-ins, entrants, judges and fan-out templates, by the name that the manifest gives each."""
        if not graph:
            return {}
        agents = {}
        for name, path in _mentions(self._manifest.orchestration, graph):
            if not name:
                continue
            key = path[-1]
            if folder := AgentFolder.among(self._bundle, f"agents/{name}", name):
                if agent := self._read(folder, needs_contract=key != "judge"):
                    agents[name] = agent
            else:
                self._report_no_agent(f"`{key}`", name, self._source.at(*path))
        return agents

    def for_manager(self, name: str, path: KeyPath) -> Agent | None:
        """The manager that the loop at `path` names, or None if the built-in manager is to run."""
        if not name:
            return None
        if folder := AgentFolder.among(self._bundle, name, f"agents/{name}"):
            return self._read(folder, needs_contract=False)
        folders = {f"agents/{known}" for known in self._names}
        self._source.at(*path, "manager").warn(
            rule_names.AGENT_FILE,
            f"{name} has no {AGENT_FILE_NAMES[0]}, so the built-in manager is used.",
            suggest(name, folders, "Add that file, or remove `manager`."),
        )
        return None

    def _check_ids(self, agents: dict[str, Agent]) -> None:
        """Warn of an agent whose id is not its node's. One that several nodes share cannot match them all."""
        users = Counter(agent.folder for agent in agents.values())
        for node_id, agent in agents.items():
            source = self._sources[agent.folder]
            if source and users[agent.folder] == 1 and agent.id not in (node_id, ""):
                source.at("identity", "id").warn(
                    rule_names.AGENT_IDENTITY,
                    f"The agent's id is `{agent.id}`, but its node is `{node_id}`.",
                    "Give both the same id: AWP runtimes differ in which one names the result.",
                )

    def _read(self, folder: AgentFolder, *, needs_contract: bool) -> Agent | None:
        if folder.path not in self._sources:
            source = self._source.report.read(self._bundle.files[folder.file], folder.file, self._limits)
            self._sources[folder.path] = source
            if source:
                agent = read_agent(source, folder, self._limits)
                self.by_folder[folder.path] = agent
                check_agent_tools(agent.file, self._manifest.dynamic_tools, source)
                self.guards += agent_guards(agent.file, source)
                if needs_contract:
                    check_declares_output(agent.file, source, folder)
        return self.by_folder.get(folder.path)

    def _report_no_agent(self, user: str, name: str, place: Place) -> None:
        folder = name if "/" in name else f"agents/{name}"
        expected = f"{folder}/{AGENT_FILE_NAMES[0]}"
        remedy = suggest(name.rpartition("/")[2], self._names, "Add that file, or correct the name.")
        place.error(rule_names.AGENT_FILE, f"{user} needs {expected}, which does not exist.", remedy)


def _has_own_agent(node: Node) -> bool:
    if node.type not in ("agent", "classify") or node.subworkflow:
        return False
    uses_template = node.fan_out.enabled and node.fan_out.agent_template
    return not uses_template


def _mentions(orchestration: Orchestration, graph: tuple[Node, ...]) -> Iterator[tuple[str | None, KeyPath]]:
    """The value and the path of each key that can name an agent other than a node's own."""
    handling = orchestration.execution.error_handling
    yield handling.fallback_agent, ("orchestration", "execution", "error_handling", "fallback_agent")
    for index, rule in enumerate(orchestration.degradation):
        if rule.fallback not in ("skip", "cached_results"):
            yield rule.fallback, ("orchestration", "degradation", index, "fallback")
    for index, node in enumerate(graph):
        for name in node.entrants:
            yield name, (*GRAPH, index, "entrants")
        yield node.judge, (*GRAPH, index, "judge")
        if node.fan_out.enabled:
            yield node.fan_out.agent_template, (*GRAPH, index, "fan_out", "agent_template")
