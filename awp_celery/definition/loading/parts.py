"""Narrows a workflow to the part of it that a child run carries out."""

from dataclasses import replace
from typing import Literal, TypedDict

from awp_celery.definition.files.agent_folder import AgentFolder
from awp_celery.definition.loading.agents import read_agent
from awp_celery.definition.loading.load import read_alone
from awp_celery.definition.syntax.problems import InvalidWorkflow
from awp_celery.definition.workflow import Agent, Workflow
from awp_celery.limits import Limits


class Part(TypedDict, total=False):
    """The part of a workflow that a run carries out. This shape is stored, in the run spec."""

    # In a suite's bundle, the folder of one task's workflow. That is then the outermost one, as if it were alone.
    folder: str
    # The `max_depth` of that task's budget.
    max_depth: int
    # The ids, joined by `/`, of the nodes that lead to a subworkflow or an embedded loop.
    nodes: str
    # This marks a run whose nodes come from the agent that started it, and not from the files.
    grown: Literal["only"]
    # The agent that takes the manager's place.
    manager: str


def part_of(workflow: Workflow, part: Part, limits: Limits) -> Workflow:
    """The workflow as a run with this `part` in its run spec sees it. An empty part is the whole workflow."""
    if "folder" in part:
        workflow = _with_depth(workflow.inner[part["folder"]], part.get("max_depth"))
    if part == of_same_task(part):
        return workflow
    return replace(_narrowed(workflow, part, limits), outermost=workflow)


def of_same_task(part: Part) -> Part:
    """What every run below a suite's task keeps of that task's part."""
    kept = Part()
    if "folder" in part:
        kept["folder"] = part["folder"]
    if "max_depth" in part:
        kept["max_depth"] = part["max_depth"]
    return kept


def _with_depth(workflow: Workflow, max_depth: int | None) -> Workflow:
    """The workflow with this cap on its submanagers. As with any cap, a lower one in its own files holds."""
    loop = workflow.loop
    if max_depth is None or loop is None:
        return workflow
    if "max_depth" in loop.budget.model_fields_set:
        max_depth = min(max_depth, loop.budget.max_depth)
    budget = loop.budget.model_copy(update={"max_depth": max_depth})
    return replace(workflow, loop=loop.model_copy(update={"budget": budget}))


def _narrowed(workflow: Workflow, part: Part, limits: Limits) -> Workflow:
    for node_id in filter(None, part.get("nodes", "").split("/")):
        workflow = workflow.inner[node_id]
    if "grown" in part:
        orchestration = workflow.manifest.orchestration.model_copy(update={"phases": (), "run_budget": None})
        manifest = workflow.manifest.model_copy(update={"orchestration": orchestration})
        workflow = replace(workflow, manifest=manifest, nodes={}, agents={}, loop=None, manager=None)
    if "manager" in part:
        workflow = replace(workflow, manager=agent_named(workflow, part["manager"], limits))
    return workflow


def agent_named(workflow: Workflow, name: str, limits: Limits) -> Agent | None:
    """The agent in a folder under `agents/`, or None if there is no such agent or its files have errors.

    Agents pick other agents at run time, so the folder may not have been read with the workflow. It is then
    read now.
    """
    folder = AgentFolder.among(workflow.bundle, name, f"agents/{name}")
    if folder is None or not folder.path.startswith("agents/"):
        return None
    if folder.path in workflow.agent_folders:
        return workflow.agent_folders[folder.path]
    data = workflow.bundle.files[folder.file]
    try:
        return read_alone(data, folder.file, limits, lambda source: read_agent(source, folder, limits))
    except InvalidWorkflow:
        return None
