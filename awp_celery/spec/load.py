"""From files to a Workflow, or to the list of what is wrong with them."""

from collections import Counter
from pathlib import Path

from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits
from awp_celery.spec import rules
from awp_celery.spec.agent_file import AgentFile
from awp_celery.spec.agent_folder import AGENT_FILE_NAMES, AgentFolder
from awp_celery.spec.agents import check_declares_output, read_agent, read_agent_file
from awp_celery.spec.binding import bind
from awp_celery.spec.bundle import MANIFEST_NAMES, Bundle, read_folder
from awp_celery.spec.capabilities import DynamicTools
from awp_celery.spec.effects import warn_of_inert_keys
from awp_celery.spec.graph_rules import GRAPH, check_shared_fields
from awp_celery.spec.manifest import Manifest
from awp_celery.spec.manifest_dialects import respell_manifest
from awp_celery.spec.manifest_rules import check_has_work, check_manifest
from awp_celery.spec.orchestration import Node
from awp_celery.spec.output_schema import resolve_schema
from awp_celery.spec.phase_rules import check_phase_code
from awp_celery.spec.problems import InvalidWorkflow, Problem, suggest
from awp_celery.spec.report import Place, Report, Source
from awp_celery.spec.skills import project_skills
from awp_celery.spec.templates import fill_templates
from awp_celery.spec.text import line_in_other_code_page
from awp_celery.spec.tool_rules import check_declared_tools, check_tool_creation, check_tool_files
from awp_celery.spec.workflow import Agent, Workflow

_TEXT_SUFFIXES = (".yaml", ".yml", ".json", ".md", ".txt")


def load_workflow(bundle: Bundle, limits: Limits) -> Workflow:
    """Raises InvalidWorkflow with every error, or LimitExceeded at the first limit passed."""
    report = Report(strict=False)
    workflow = _read_workflow(bundle, limits, report)
    problems = report.problems()
    if workflow is None or any(problem.severity == "error" for problem in problems):
        raise InvalidWorkflow(problems)
    return workflow


def validate(path: Path, limits: Limits) -> list[Problem]:
    """Every problem in a workflow folder, or in one manifest or agent file taken alone.

    Raises InvalidInput if the path cannot be read, and LimitExceeded at the first limit passed.
    """
    report = Report(strict=True)
    if path.is_file() and not (path.name in MANIFEST_NAMES and (path.parent / "agents").is_dir()):
        _check_single_file(path, limits, report)
    else:
        _read_workflow(read_folder(path, limits), limits, report)
    return report.problems()


def _check_single_file(path: Path, limits: Limits, report: Report) -> None:
    try:
        limits.check("yaml_bytes", path.stat().st_size, f"The size of {path}")
        data = path.read_bytes()
    except OSError as error:
        raise InvalidInput(f"{path} cannot be read: {error.strerror}. Make it readable.") from error
    _check_encoding(data, path.name, report)
    source = report.read(data, path.name, limits)
    if source is None:
        return
    if path.name in AGENT_FILE_NAMES or source.root.keys() & {"awp_agent", "identity"}:
        file = read_agent_file(source)
        resolve_schema(file.output, source, None, limits)
        check_declares_output(file, source, None)
        _check_agent_tools(file, None, source)
    else:
        manifest = _read_manifest(source, limits)
        if "orchestration" in manifest.model_fields_set:
            check_has_work(manifest.orchestration, source)


def _check_encoding(data: bytes, name: str, report: Report) -> None:
    if line := line_in_other_code_page(data):
        message = "The file is not Unicode. It is read as Windows-1252, which seems to garble this line."
        Place(name, line, report).warn(rules.ENCODING, message, "Save it as UTF-8.")


def _read_manifest(source: Source, limits: Limits) -> Manifest:
    orchestration = source.root.get("orchestration")
    if isinstance(orchestration, dict) and isinstance(graph := orchestration.get("graph"), list):
        limits.check("nodes", len(graph), f"The number of nodes in {source.name}")
    fill_templates(source, limits)
    respell_manifest(source)
    manifest = bind(Manifest, source)
    check_manifest(manifest, source)
    warn_of_inert_keys(manifest, source)
    return manifest


def _read_workflow(bundle: Bundle, limits: Limits, report: Report) -> Workflow | None:
    """The workflow as far as it can be read. It is sound only if the report holds no error."""
    limits.check("bundle_files", len(bundle.files), "The number of files in the workflow")
    limits.check("bundle_bytes", sum(map(len, bundle.files.values())), "The size of the workflow")
    for path in (*MANIFEST_NAMES, *bundle.under("agents"), *bundle.under("skills")):
        if path.endswith(_TEXT_SUFFIXES):
            _check_encoding(bundle.files.get(path, b""), path, report)
    source = _manifest_source(bundle, limits, report)
    if source is None:
        return None
    manifest = _read_manifest(source, limits)
    orchestration = manifest.orchestration
    check_has_work(orchestration, source)
    check_tool_files(manifest.custom_tools, bundle, report)
    check_phase_code(orchestration.phases, bundle, report)
    reader = _AgentReader(bundle, manifest, source, limits)
    loop = orchestration.delegation_loop if orchestration.engine == "delegation_loop" else None
    graph = () if loop else orchestration.graph
    agents = reader.for_nodes(graph)
    manager = reader.for_manager(loop.manager) if loop else None
    check_shared_fields(graph, agents, source)
    return Workflow(
        name=manifest.workflow.name,
        bundle=bundle,
        manifest=manifest,
        nodes={node.id: node for node in graph},
        agents=agents,
        loop=loop,
        manager=manager,
        agent_folders=reader.by_folder,
        skills=project_skills(bundle),
        requirements=_requirements(bundle),
        warnings=tuple(report.problems()),
    )


def _manifest_source(bundle: Bundle, limits: Limits, report: Report) -> Source | None:
    names = [name for name in MANIFEST_NAMES if name in bundle.files]
    place = Place(MANIFEST_NAMES[0], None, report)
    if not names:
        place.error(rules.MISSING_FILE, "The workflow has no manifest.", "Add this file at its top level.")
        return None
    if len(names) > 1:
        place.error(rules.TWO_SPELLINGS, f"{names[1]} exists as well.", "Keep one of them.")
    return report.read(bundle.files[names[0]], names[0], limits)


def _requirements(bundle: Bundle) -> tuple[str, ...]:
    lines = (bundle.text("requirements.txt") or "").replace("\\\n", " ").splitlines()
    return tuple(kept for line in lines if (kept := f" {line}".expandtabs().partition(" #")[0].strip()))


def _check_agent_tools(file: AgentFile, dynamic_tools: DynamicTools | None, source: Source) -> None:
    check_declared_tools(file.capabilities.custom_tools, source, "capabilities", "custom_tools")
    check_tool_creation(file.capabilities.codemode, dynamic_tools, source)


class _AgentReader:
    """Reads each agent folder once, however many nodes use it."""

    def __init__(self, bundle: Bundle, manifest: Manifest, source: Source, limits: Limits) -> None:
        self.by_folder: dict[str, Agent] = {}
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
            named = (node.agent, f"agents/{node.agent}") if node.agent else ()
            if folder := AgentFolder.among(self._bundle, f"agents/{node.id}", *named):
                if agent := self._read(folder, needs_contract=True):
                    agents[node.id] = agent
            elif node.id:
                self._report_no_agent(node, self._source.at(*GRAPH, index, "agent"))
        users = Counter(agent.folder for agent in agents.values())
        for name, agent in agents.items():
            source = self._sources[agent.folder]
            if source and users[agent.folder] == 1 and agent.id not in (name, ""):
                source.at("identity", "id").warn(
                    rules.AGENT_IDENTITY,
                    f"The agent's id is `{agent.id}`, but its node is `{name}`.",
                    "Give both the same id: AWP runtimes differ in which one names the result.",
                )
        return agents

    def for_manager(self, name: str) -> Agent | None:
        if not name:
            return None
        if folder := AgentFolder.among(self._bundle, name, f"agents/{name}"):
            return self._read(folder, needs_contract=False)
        self._source.at("orchestration", "delegation_loop", "manager").warn(
            rules.AGENT_FILE,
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
                _check_agent_tools(agent.file, self._manifest.dynamic_tools, source)
                if needs_contract:
                    check_declares_output(agent.file, source, folder)
        return self.by_folder.get(folder.path)

    def _report_no_agent(self, node: Node, place: Place) -> None:
        name = node.agent or node.id
        if node.subworkflow or node.type != "agent":
            message = f"`{node.id}` has no agent, and a node cannot be a subworkflow or a delegation loop."
            place.error(rules.AGENT_FILE, message, "Give it an agent folder.")
        else:
            expected = f"{name if '/' in name else f'agents/{name}'}/{AGENT_FILE_NAMES[0]}"
            remedy = suggest(name.rpartition("/")[2], self._names, "Add that file, or correct `agent`.")
            place.error(rules.AGENT_FILE, f"`{node.id}` needs {expected}, which does not exist.", remedy)
