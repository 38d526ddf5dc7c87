"""From files to a Workflow, or to the list of what is wrong with them."""

import posixpath
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from awp_celery.definition.checks.graph import GRAPH, check_shared_fields
from awp_celery.definition.checks.guards import check_guards_are_on, check_guards_reach
from awp_celery.definition.checks.inert_keys import warn_of_inert_keys
from awp_celery.definition.checks.manifest import check_has_work, check_manifest
from awp_celery.definition.checks.phase import check_phase_code
from awp_celery.definition.checks.tool import check_tool_files
from awp_celery.definition.dialects.manifest import respell_manifest
from awp_celery.definition.files.agent_folder import AGENT_FILE_NAMES, AgentFolder
from awp_celery.definition.files.bundle import MANIFEST_NAMES, Bundle
from awp_celery.definition.files.package import ZIP_MARK, is_package, read_bundle
from awp_celery.definition.files.text import declared_encoding, line_in_other_code_page, read_small_file
from awp_celery.definition.loading.agent_reader import AgentReader, check_agent_tools
from awp_celery.definition.loading.agents import check_declares_output, read_agent_file
from awp_celery.definition.loading.binding import bind
from awp_celery.definition.loading.channels import with_channel_schemas
from awp_celery.definition.loading.guards import manifest_guards
from awp_celery.definition.loading.output_schema import resolve_output
from awp_celery.definition.loading.skills import project_skills
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.orchestration import Node, Orchestration
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.problems import InvalidWorkflow, Problem
from awp_celery.definition.syntax.report import Place, Report, Source
from awp_celery.definition.syntax.templates import fill_templates
from awp_celery.definition.workflow import Workflow
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits, Tally

T = TypeVar("T")

_TEXT_SUFFIXES = (".yaml", ".yml", ".json", ".md", ".txt", ".skill", ".py")
_DATA_FOLDERS = ("data/", "workspace/")
# The subworkflows read so far, by their path from the outermost workflow. Each is read once, however many
# nodes run it. One whose manifest is unreadable is None.
_Subworkflows = dict[str, Workflow | None]


def load_workflow(bundle: Bundle, limits: Limits) -> Workflow:
    """The workflow in a bundle, ready to run.

    Raises InvalidWorkflow with every error, or LimitExceeded at the first size limit that is passed.
    """
    report = Report(strict=False, tally=Tally(limits))
    workflow = _read_workflow(bundle, limits, report, {})
    return _if_sound(workflow, report)


def validate(
    path: Path | Bundle, limits: Limits, further: Callable[[Workflow], list[Problem]] | None = None
) -> list[Problem]:
    """Every problem in a workflow folder, a package or a bundle, or in one manifest or agent file taken alone.

    `further` is given a whole workflow, and finds the problems that take more than its files to see.
    Raises InvalidInput if the path cannot be read, and LimitExceeded at the first size limit that is passed.
    """
    report = Report(strict=True, tally=Tally(limits))
    try:
        if isinstance(path, Path) and not _stands_for_workflow(path) and path.is_file():
            _check_single_file(path, limits, report)
        else:
            bundle = path if isinstance(path, Bundle) else read_bundle(path, limits)
            workflow = _read_workflow(bundle, limits, report, {})
            if workflow and further:
                for problem in further(workflow):
                    report.add(problem)
    except InvalidWorkflow as too_many:
        return list(too_many.problems)
    return report.problems()


def read_alone(data: bytes, name: str, limits: Limits, read: Callable[[Source], T]) -> T:
    """What `read` makes of one YAML file, apart from its workflow. Raises InvalidWorkflow with every error."""
    report = Report(strict=False, tally=Tally(limits))
    source = report.read(data, name, limits)
    found = None if source is None else read(source)
    return _if_sound(found, report)


def _if_sound(found: T | None, report: Report) -> T:
    """Give back what was read, unless nothing was or the report holds an error. Then raise InvalidWorkflow."""
    problems = report.problems()
    if found is None or any(problem.severity == "error" for problem in problems):
        raise InvalidWorkflow(problems)
    return found


def _stands_for_workflow(path: Path) -> bool:
    """Whether a file means a whole workflow: it is a package, or a manifest with agents beside it."""
    if is_package(path):
        return True
    return path.name in MANIFEST_NAMES and (path.parent / "agents").is_dir()


def _check_single_file(path: Path, limits: Limits, report: Report) -> None:
    try:
        data = read_small_file(path, limits)
    except OSError as error:
        raise InvalidInput(f"{path} cannot be read: {error.strerror}. Make it readable.") from error
    _check_encoding(data, path.name, report)
    source = report.read(data, path.name, limits)
    if source is None:
        return
    has_agent_keys = "awp_agent" in source.root or "identity" in source.root
    if path.name in AGENT_FILE_NAMES or has_agent_keys:
        file = read_agent_file(source)
        resolve_output(file.output, source, None, limits)
        check_declares_output(file, source, None)
        check_agent_tools(file, None, source)
    else:
        manifest = read_manifest(source, limits)
        if "orchestration" in manifest.model_fields_set:
            check_has_work(manifest.orchestration, source)


def _check_encodings(bundle: Bundle, report: Report) -> None:
    for path, data in bundle.files.items():
        if path.endswith(_TEXT_SUFFIXES) and not path.startswith(_DATA_FOLDERS):
            _check_encoding(data, path, report)


def _check_encoding(data: bytes, name: str, report: Report) -> None:
    """Warn if a file seems to be in a code page that it will not be read in."""
    if data.startswith(ZIP_MARK):  # as a `.skill` file may
        return
    line = line_in_other_code_page(data)
    if line is None:
        return
    if name.endswith(".py") and declared_encoding(data):
        return
    message = "The file is not Unicode. It is read as Windows-1252, which seems to garble this line."
    Place(name, line, report).warn(rule_names.ENCODING, message, "Save it as UTF-8.")


def read_manifest(source: Source, limits: Limits) -> Manifest:
    """The manifest's model, after every check that needs no other file."""
    orchestration = source.root.get("orchestration")
    graph = orchestration.get("graph") if isinstance(orchestration, dict) else None
    if isinstance(graph, list):
        source.report.tally.add("nodes", len(graph), "The number of nodes in the workflow")
    fill_templates(source, limits)
    respell_manifest(source)
    manifest = bind(Manifest, source)
    check_manifest(manifest, source)
    check_guards_are_on(manifest, source)
    warn_of_inert_keys(manifest, source)
    return manifest


def _read_workflow(bundle: Bundle, limits: Limits, report: Report, seen: _Subworkflows) -> Workflow | None:
    """The workflow as far as it can be read. It is sound only if the report holds no error."""
    limits.check("bundle_files", len(bundle.files), "The number of files in the workflow")
    limits.check("bundle_bytes", sum(map(len, bundle.files.values())), "The size of the workflow")
    if report.is_outermost:  # its bundle holds the subworkflows' files too
        _check_encodings(bundle, report)
    source = _manifest_source(bundle, limits, report)
    if source is None:
        return None
    manifest = read_manifest(source, limits)
    manifest = with_channel_schemas(manifest, source, bundle, limits)
    _check_in_its_folder(manifest, source, bundle)

    reader = AgentReader(bundle, manifest, source, limits)
    graph = _graph_to_run(manifest.orchestration)
    workflow = _assemble(bundle, manifest, graph, reader, source)

    inner: dict[str, Workflow] = {}
    for index, node in enumerate(graph):
        if node.type == "delegation_loop":
            inner[node.id] = _embedded_loop(workflow, node, index, reader)
        elif node.subworkflow:
            place = source.at(*GRAPH, index, "subworkflow")
            if subworkflow := _read_subworkflow(bundle, node.subworkflow, place, limits, seen):
                inner[node.id] = subworkflow

    guards = (*manifest_guards(manifest, source), *reader.guards)
    workflow = replace(workflow, inner=inner, guards=guards)
    check_guards_reach(workflow, source)
    return replace(workflow, warnings=tuple(report.problems()))


def _check_in_its_folder(manifest: Manifest, source: Source, bundle: Bundle) -> None:
    """The checks of a manifest that apply only when it is read as part of a workflow."""
    orchestration = manifest.orchestration
    check_has_work(orchestration, source)
    if not source.report.is_outermost and "growth" in orchestration.model_fields_set:
        message = "`orchestration.growth` has no effect: the outermost workflow's holds for the whole run."
        source.at("orchestration", "growth").warn(rule_names.NO_EFFECT, message, "Move it there.")
    check_tool_files(manifest.custom_tools, bundle, source.report)
    check_phase_code(orchestration.phases, bundle, source.report)


def _graph_to_run(orchestration: Orchestration) -> tuple[Node, ...]:
    """The nodes that a run carries out. Under the delegation engine there are none, even if some are written."""
    if orchestration.engine == "delegation_loop":
        return ()
    return tuple(_with_declared_subworkflow(node, orchestration) for node in orchestration.graph)


def _assemble(
    bundle: Bundle, manifest: Manifest, graph: tuple[Node, ...], reader: AgentReader, source: Source
) -> Workflow:
    """Read the agents, and build a workflow that still lacks its inner workflows, guards and warnings."""
    agents = reader.for_nodes(graph)
    loop = None
    manager = None
    if manifest.orchestration.engine == "delegation_loop":
        loop = manifest.orchestration.delegation_loop
        manager = reader.for_manager(loop.manager, ("orchestration", "delegation_loop"))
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
        warnings=(),
        named_agents=reader.named(graph),
        inner={},
    )


def _embedded_loop(outer: Workflow, node: Node, index: int, reader: AgentReader) -> Workflow:
    """The workflow that a `delegation_loop` node runs: the outer one, with a loop in place of its graph.

    If the loop names no manager, the agent in the node's own folder is its manager, if there is one.
    """
    orchestration = outer.manifest.orchestration
    loop = node.config or orchestration.delegation_loop
    own_name = node.agent or node.id
    own_folder = AgentFolder.among(outer.bundle, f"agents/{own_name}", own_name)
    manager_name = loop.manager
    if not manager_name and own_folder:
        manager_name = own_folder.path
    manager = reader.for_manager(manager_name, (*GRAPH, index, "config"))
    # The graph's `run_budget` is not the loop's own, or `retry` could not raise it.
    uncapped = orchestration.model_copy(update={"run_budget": None})
    manifest = outer.manifest.model_copy(update={"orchestration": uncapped})
    return replace(outer, manifest=manifest, nodes={}, agents={}, loop=loop, manager=manager)


def _with_declared_subworkflow(node: Node, orchestration: Orchestration) -> Node:
    """The node, filled in from the entry of `orchestration.subworkflows` that it names, if it names one.

    It may do so as its `subworkflow`, its `agent` or its id. The node's own mappings win over the entry's.
    """
    if node.type != "agent":
        return node
    name = node.subworkflow or node.agent or node.id
    for declared in orchestration.subworkflows:
        if declared.name == name:
            filled = {
                "subworkflow": declared.ref or declared.name,
                "input_mapping": node.input_mapping or declared.input_mapping,
                "output_mapping": node.output_mapping or declared.output_mapping,
            }
            return node.model_copy(update=filled)
    return node


def _read_subworkflow(
    bundle: Bundle, ref: str, place: Place, limits: Limits, seen: _Subworkflows
) -> Workflow | None:
    """Read the workflow in the folder that `ref` names, and add its problems to the report of the outer one."""
    folder = _subworkflow_folder(bundle, ref)
    # Only a folder further in is accepted, so no workflow can contain itself.
    if not folder:
        message = (
            f"{ref} is not a workflow folder inside this one, and a run takes only its own folder along."
        )
        remedy = "Put the subworkflow in a folder here, and give that path."
        place.error(rule_names.MISSING_FILE, message, remedy)
        return None
    folders = (*place.report.folders, folder)
    path = "/".join(folders)
    if path in seen:
        return seen[path]
    limits.check("yaml_depth", len(folders), "The nesting of subworkflows")
    files = {name.removeprefix(f"{folder}/"): bundle.files[name] for name in bundle.under(folder)}
    report = Report(place.report.strict, place.report.tally, folders)
    workflow = _read_workflow(Bundle(files), limits, report, seen)
    seen[path] = workflow
    for problem in report.problems():
        place.report.add(replace(problem, file=f"{folder}/{problem.file}"))
    return workflow


def _subworkflow_folder(bundle: Bundle, ref: str) -> str:
    """The folder of the manifest that `ref` leads to. It is "" if there is none, or if it is the bundle's own."""
    in_folder = [f"{ref}/{name}" for name in MANIFEST_NAMES]
    candidates = [ref] if ref.endswith(MANIFEST_NAMES) else in_folder
    return posixpath.dirname(bundle.find(*candidates) or "")


def _manifest_source(bundle: Bundle, limits: Limits, report: Report) -> Source | None:
    names = [name for name in MANIFEST_NAMES if name in bundle.files]
    place = Place(MANIFEST_NAMES[0], None, report)
    if not names:
        place.error(
            rule_names.MISSING_FILE, "The workflow has no manifest.", "Add this file at its top level."
        )
        return None
    if len(names) > 1:
        place.error(rule_names.TWO_SPELLINGS, f"{names[1]} exists as well.", "Keep one of them.")
    return report.read(bundle.files[names[0]], names[0], limits)


def _requirements(bundle: Bundle) -> tuple[str, ...]:
    """The lines of requirements.txt, with continued lines joined and without comments or blank lines."""
    text = bundle.text("requirements.txt") or ""
    requirements = []
    for line in text.replace("\\\n", " ").splitlines():
        # A comment starts at a `#` that follows white space. The added space covers one at the line's start.
        requirement = f" {line}".expandtabs().partition(" #")[0].strip()
        if requirement:
            requirements.append(requirement)
    return tuple(requirements)
