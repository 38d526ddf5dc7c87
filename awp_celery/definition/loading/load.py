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
from awp_celery.definition.files.bundle import MANIFEST_NAMES, Bundle
from awp_celery.definition.files.package import is_package, read_bundle
from awp_celery.definition.files.text import declared_encoding, line_in_other_code_page, read_small_file
from awp_celery.definition.loading.agent_folder import AGENT_FILE_NAMES, AgentFolder
from awp_celery.definition.loading.agent_reader import AgentReader, check_agent_tools
from awp_celery.definition.loading.agents import check_declares_output, read_agent_file
from awp_celery.definition.loading.binding import bind
from awp_celery.definition.loading.channels import with_channel_schemas
from awp_celery.definition.loading.guards import manifest_guards
from awp_celery.definition.loading.output_schema import resolve_output
from awp_celery.definition.loading.skills import ZIP_MARK, project_skills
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
# By path from the top. Each is read once, however many nodes run it.
_Subworkflows = dict[str, Workflow | None]


def load_workflow(bundle: Bundle, limits: Limits) -> Workflow:
    """Raises InvalidWorkflow with every error, or LimitExceeded at the first limit passed."""
    report = Report(strict=False, tally=Tally(limits))
    workflow = _read_workflow(bundle, limits, report, {})
    problems = report.problems()
    if workflow is None or any(problem.severity == "error" for problem in problems):
        raise InvalidWorkflow(problems)
    return workflow


def validate(
    path: Path, limits: Limits, further: Callable[[Workflow], list[Problem]] | None = None
) -> list[Problem]:
    """Every problem in a workflow folder, or in one manifest or agent file taken alone.

    `further` finds those of a whole workflow that take more than its files to see.
    Raises InvalidInput if the path cannot be read, and LimitExceeded at the first limit passed.
    """
    report = Report(strict=True, tally=Tally(limits))
    whole = is_package(path) or (path.name in MANIFEST_NAMES and (path.parent / "agents").is_dir())
    try:
        if path.is_file() and not whole:
            _check_single_file(path, limits, report)
        elif workflow := _read_workflow(read_bundle(path, limits), limits, report, {}):
            for problem in further(workflow) if further else ():
                report.add(problem)
    except InvalidWorkflow as too_many:
        return list(too_many.problems)
    return report.problems()


def read_alone(data: bytes, name: str, limits: Limits, read: Callable[[Source], T]) -> T:
    """One file, without the others of its workflow. Raises InvalidWorkflow with every error."""
    report = Report(strict=False, tally=Tally(limits))
    source = report.read(data, name, limits)
    found = None if source is None else read(source)
    problems = report.problems()
    if found is None or any(problem.severity == "error" for problem in problems):
        raise InvalidWorkflow(problems)
    return found


def _check_single_file(path: Path, limits: Limits, report: Report) -> None:
    try:
        data = read_small_file(path, limits)
    except OSError as error:
        raise InvalidInput(f"{path} cannot be read: {error.strerror}. Make it readable.") from error
    _check_encoding(data, path.name, report)
    source = report.read(data, path.name, limits)
    if source is None:
        return
    if path.name in AGENT_FILE_NAMES or source.root.keys() & {"awp_agent", "identity"}:
        file = read_agent_file(source)
        resolve_output(file.output, source, None, limits)
        check_declares_output(file, source, None)
        check_agent_tools(file, None, source)
    else:
        manifest = read_manifest(source, limits)
        if "orchestration" in manifest.model_fields_set:
            check_has_work(manifest.orchestration, source)


def _check_encoding(data: bytes, name: str, report: Report) -> None:
    line = None if data.startswith(ZIP_MARK) else line_in_other_code_page(data)
    if line and not (name.endswith(".py") and declared_encoding(data)):
        message = "The file is not Unicode. It is read as Windows-1252, which seems to garble this line."
        Place(name, line, report).warn(rule_names.ENCODING, message, "Save it as UTF-8.")


def read_manifest(source: Source, limits: Limits) -> Manifest:
    orchestration = source.root.get("orchestration")
    if isinstance(orchestration, dict) and isinstance(graph := orchestration.get("graph"), list):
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
    for path, data in bundle.files.items() if not report.folders else ():
        if path.endswith(_TEXT_SUFFIXES) and not path.startswith(_DATA_FOLDERS):
            _check_encoding(data, path, report)
    source = _manifest_source(bundle, limits, report)
    if source is None:
        return None
    manifest = with_channel_schemas(read_manifest(source, limits), source, bundle, limits)
    orchestration = manifest.orchestration
    check_has_work(orchestration, source)
    if report.folders and "growth" in orchestration.model_fields_set:
        message = "`orchestration.growth` has no effect: the outermost workflow's holds for the whole run."
        source.at("orchestration", "growth").warn(rule_names.NO_EFFECT, message, "Move it there.")
    check_tool_files(manifest.custom_tools, bundle, report)
    check_phase_code(orchestration.phases, bundle, report)
    reader = AgentReader(bundle, manifest, source, limits)
    loop = orchestration.delegation_loop if orchestration.engine == "delegation_loop" else None
    graph = (
        () if loop else tuple(_with_declared_subworkflow(node, orchestration) for node in orchestration.graph)
    )
    agents = reader.for_nodes(graph)
    manager = reader.for_manager(loop.manager, ("orchestration", "delegation_loop")) if loop else None
    check_shared_fields(graph, agents, source)
    workflow = Workflow(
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
    inner = {}
    for index, node in enumerate(graph):
        if node.type == "delegation_loop":
            config = node.config or orchestration.delegation_loop
            own = AgentFolder.among(bundle, f"agents/{node.agent or node.id}", node.agent or node.id)
            manager = reader.for_manager(
                config.manager or (own.path if own else ""), (*GRAPH, index, "config")
            )
            # The graph's `run_budget` is not the loop's own, or `retry` could not raise it.
            uncapped = orchestration.model_copy(update={"run_budget": None})
            inner[node.id] = replace(
                workflow,
                manifest=workflow.manifest.model_copy(update={"orchestration": uncapped}),
                nodes={},
                agents={},
                loop=config,
                manager=manager,
            )
        elif ref := node.subworkflow:
            place = source.at(*GRAPH, index, "subworkflow")
            if read := _read_subworkflow(bundle, ref, place, limits, seen):
                inner[node.id] = read
    workflow = replace(workflow, inner=inner, guards=(*manifest_guards(manifest, source), *reader.guards))
    check_guards_reach(workflow, source)
    return replace(workflow, warnings=tuple(report.problems()))


def _with_declared_subworkflow(node: Node, orchestration: Orchestration) -> Node:
    """A node may name an entry of `orchestration.subworkflows`, as its `subworkflow` or its `agent`."""
    for declared in orchestration.subworkflows:
        if node.type == "agent" and declared.name == (node.subworkflow or node.agent or node.id):
            mappings = {
                key: getattr(node, key) or getattr(declared, key)
                for key in ("input_mapping", "output_mapping")
            }
            return node.model_copy(update={"subworkflow": declared.ref or declared.name, **mappings})
    return node


def _read_subworkflow(
    bundle: Bundle, ref: str, place: Place, limits: Limits, seen: _Subworkflows
) -> Workflow | None:
    found = bundle.find(
        *([ref] if ref.endswith(MANIFEST_NAMES) else [f"{ref}/{name}" for name in MANIFEST_NAMES])
    )
    # Only a folder further in, so no workflow can contain itself.
    if not (folder := posixpath.dirname(found or "")):
        message = (
            f"{ref} is not a workflow folder inside this one, and a run takes only its own folder along."
        )
        place.error(
            rule_names.MISSING_FILE, message, "Put the subworkflow in a folder here, and give that path."
        )
        return None
    folders = (*place.report.folders, folder)
    if (path := "/".join(folders)) in seen:
        return seen[path]
    limits.check("yaml_depth", len(folders), "The nesting of subworkflows")
    files = {name.removeprefix(f"{folder}/"): bundle.files[name] for name in bundle.under(folder)}
    report = Report(place.report.strict, place.report.tally, folders)
    workflow = seen[path] = _read_workflow(Bundle(files), limits, report, seen)
    for problem in report.problems():
        place.report.add(replace(problem, file=f"{folder}/{problem.file}"))
    return workflow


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
    lines = (bundle.text("requirements.txt") or "").replace("\\\n", " ").splitlines()
    return tuple(kept for line in lines if (kept := f" {line}".expandtabs().partition(" #")[0].strip()))
