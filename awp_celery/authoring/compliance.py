"""The autonomy level that a workflow reaches, by the reference runtime's definitions. It never blocks a run."""

from dataclasses import dataclass

from awp_celery.definition.files.agent_folder import AgentFolder
from awp_celery.definition.loading.output_schema import declares_output
from awp_celery.definition.workflow import Agent, Workflow

LEVELS = ("A0 Prescribed", "A1 Adaptive", "A2 Delegating", "A3 Self-Tooling", "A4 Self-Organizing")
# The level that each name stands for. L0 to L5 are the levels' old names.
NUMBERS = {"A0": 0, "A1": 1, "A2": 2, "A3": 3, "A4": 4}
NUMBERS |= {"L0": 0, "L1": 1, "L2": 2, "L3": 3, "L4": 4, "L5": 4}


@dataclass(frozen=True)
class Check:
    """One thing that a level needs, and whether the workflow has it."""

    level: int
    passed: bool
    needs: str


def assess(workflow: Workflow) -> list[Check]:
    """The checks of every level, from the lowest to the highest."""
    loop = workflow.loop
    delegates = loop is not None
    has_submanagers = loop is not None and loop.budget.max_depth > 1
    lacking = sorted({agent.id for agent in workflow.agents.values() if _lacks_contract(agent, workflow)})
    in_need = ", ".join(lacking) or "each agent that answers in JSON"
    return [
        Check(0, bool(workflow.nodes) or delegates, "an agent"),
        Check(0, not lacking, f"an output contract for {in_need}"),
        Check(1, _adapts(workflow) or delegates, "two nodes, a `when`, a loop, a fan-out or delegation"),
        Check(2, delegates, "`engine: delegation_loop`"),
        Check(
            3,
            _makes_tools(workflow),
            "`dynamic_tools`, or an agent or worker policy that allows `tool_creation`",
        ),
        Check(4, has_submanagers, "a delegation loop with `max_depth` above 1"),
        Check(4, "observability" in workflow.manifest.model_fields_set, "an `observability` section"),
    ]


def level_reached(checks: list[Check]) -> int | None:
    """The highest level whose checks all pass, or None if A0's do not. A level needs no lower one but A0."""
    failed = {check.level for check in checks if not check.passed}
    if 0 in failed:
        return None
    levels = {check.level for check in checks}
    return max(levels - failed)


def _adapts(workflow: Workflow) -> bool:
    nodes = workflow.nodes.values()
    return len(nodes) > 1 or any(node.when or node.loop.enabled or node.fan_out.enabled for node in nodes)


def _makes_tools(workflow: Workflow) -> bool:
    if workflow.manifest.dynamic_tools.enabled:
        return True
    if any(agent.file.capabilities.codemode.tool_creation for agent in workflow.agent_folders.values()):
        return True
    loop = workflow.loop
    return loop is not None and "codemode.tool_creation" in loop.worker_policy.manager_controlled


def _lacks_contract(agent: Agent, workflow: Workflow) -> bool:
    output = agent.file.output
    if output.format != "json":
        return False
    folder = AgentFolder.among(workflow.bundle, agent.folder)
    return not declares_output(output, folder)
