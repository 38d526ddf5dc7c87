"""Finds and reads the agents that a manifest names."""

from collections import Counter

from awp_celery.definition.checks.graph import GRAPH
from awp_celery.definition.checks.tool import check_declared_tools, check_tool_creation
from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.loading.agent_folder import AGENT_FILE_NAMES, AgentFolder
from awp_celery.definition.loading.agents import check_declares_output, read_agent
from awp_celery.definition.loading.guards import agent_guards
from awp_celery.definition.models.agent_file import AgentFile
from awp_celery.definition.models.capabilities import DynamicTools
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.orchestration import Node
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
        self.by_folder: dict[str, Agent] = {}
        self.guards: list[Guard] = []
        self._bundle = bundle
        self._manifest = manifest
        self._source = source
        self._limits = limits
        self._sources: dict[str, Source | None] = {}
        self._names = {
            path.split("/")[1] for path in bundle.under("agents") if path.endswith(AGENT_FILE_NAMES)
        }

    def for_nodes(self, graph: tuple[Node, ...]) -> dict[str, Agent]:
        agents = {}
        for index, node in enumerate(graph):
            if (
                node.type not in ("agent", "classify")
                or node.subworkflow
                or (node.fan_out.enabled and node.fan_out.agent_template)
            ):
                continue
            named = (node.agent, f"agents/{node.agent}") if node.agent else ()
            if folder := AgentFolder.among(self._bundle, f"agents/{node.id}", *named):
                if agent := self._read(folder, needs_contract=True):
                    agents[node.id] = agent
            elif node.id:
                self._report_no_agent(
                    f"`{node.id}`", node.agent or node.id, self._source.at(*GRAPH, index, "agent")
                )
        users = Counter(agent.folder for agent in agents.values())
        for name, agent in agents.items():
            source = self._sources[agent.folder]
            if source and users[agent.folder] == 1 and agent.id not in (name, ""):
                source.at("identity", "id").warn(
                    rule_names.AGENT_IDENTITY,
                    f"The agent's id is `{agent.id}`, but its node is `{name}`.",
                    "Give both the same id: AWP runtimes differ in which one names the result.",
                )
        return agents

    def named(self, graph: tuple[Node, ...]) -> dict[str, Agent]:
        """The agents that are not a node's own."""
        orchestration = self._manifest.orchestration
        handling = ("orchestration", "execution", "error_handling", "fallback_agent")
        wanted: list[tuple[str | None, KeyPath]] = [
            (orchestration.execution.error_handling.fallback_agent, handling)
        ]
        for index, rule in enumerate(orchestration.degradation):
            if rule.fallback not in ("skip", "cached_results"):
                wanted.append((rule.fallback, ("orchestration", "degradation", index, "fallback")))
        for index, node in enumerate(graph):
            wanted += [(name, (*GRAPH, index, "entrants")) for name in node.entrants]
            wanted.append((node.judge, (*GRAPH, index, "judge")))
            if node.fan_out.enabled:
                wanted.append((node.fan_out.agent_template, (*GRAPH, index, "fan_out", "agent_template")))
        agents = {}
        for name, path in wanted if graph else ():
            if name and (folder := AgentFolder.among(self._bundle, f"agents/{name}", name)):
                if agent := self._read(folder, needs_contract=path[-1] != "judge"):
                    agents[name] = agent
            elif name:
                self._report_no_agent(f"`{path[-1]}`", name, self._source.at(*path))
        return agents

    def for_manager(self, name: str, path: KeyPath) -> Agent | None:
        if not name:
            return None
        if folder := AgentFolder.among(self._bundle, name, f"agents/{name}"):
            return self._read(folder, needs_contract=False)
        self._source.at(*path, "manager").warn(
            rule_names.AGENT_FILE,
            f"{name} has no {AGENT_FILE_NAMES[0]}, so the built-in manager is used.",
            suggest(
                name, {f"agents/{known}" for known in self._names}, "Add that file, or remove `manager`."
            ),
        )
        return None

    def _read(self, folder: AgentFolder, *, needs_contract: bool) -> Agent | None:
        if folder.path not in self._sources:
            source = self._source.report.read(self._bundle.files[folder.file], folder.file, self._limits)
            self._sources[folder.path] = source
            if source:
                agent = self.by_folder[folder.path] = read_agent(source, folder, self._limits)
                check_agent_tools(agent.file, self._manifest.dynamic_tools, source)
                self.guards += agent_guards(agent.file, source)
                if needs_contract:
                    check_declares_output(agent.file, source, folder)
        return self.by_folder.get(folder.path)

    def _report_no_agent(self, user: str, name: str, place: Place) -> None:
        expected = f"{name if '/' in name else f'agents/{name}'}/{AGENT_FILE_NAMES[0]}"
        remedy = suggest(name.rpartition("/")[2], self._names, "Add that file, or correct the name.")
        place.error(rule_names.AGENT_FILE, f"{user} needs {expected}, which does not exist.", remedy)
