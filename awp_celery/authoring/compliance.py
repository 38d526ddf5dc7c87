"""The autonomy level that a workflow reaches, by the reference runtime's definitions. It never blocks a run."""

from dataclasses import dataclass

from awp_celery.definition.loading.agent_folder import AgentFolder
from awp_celery.definition.loading.output_schema import declares_output
from awp_celery.definition.workflow import Agent, Workflow

LEVELS = ("A0 Prescribed", "A1 Adaptive", "A2 Delegating", "A3 Self-Tooling", "A4 Self-Organizing")
# L0 to L5 are the levels' old names.
NUMBERS = {**{f"A{n}": n for n in range(5)}, **{f"L{n}": min(n, 4) for n in range(6)}}


@dataclass(frozen=True)
class Check:
    level: int
    passed: bool
    needs: str


def assess(workflow: Workflow) -> list[Check]:
    manifest, loop, nodes = workflow.manifest, workflow.loop, workflow.nodes.values()
    lacking = sorted({agent.id for agent in workflow.agents.values() if _lacks_contract(agent, workflow)})
    adapts = len(nodes) > 1 or any(node.when or node.loop.enabled or node.fan_out.enabled for node in nodes)
    makes_tools = (
        manifest.dynamic_tools.enabled
        or any(agent.file.capabilities.codemode.tool_creation for agent in workflow.agent_folders.values())
        or (loop is not None and "codemode.tool_creation" in loop.worker_policy.manager_controlled)
    )
    return [
        Check(0, bool(nodes or loop), "an agent"),
        Check(
            0,
            not lacking,
            f"an output contract for {', '.join(lacking) or 'each agent that answers in JSON'}",
        ),
        Check(1, adapts or loop is not None, "two nodes, a `when`, a loop, a fan-out or delegation"),
        Check(2, loop is not None, "`engine: delegation_loop`"),
        Check(3, makes_tools, "`dynamic_tools`, or an agent or worker policy that allows `tool_creation`"),
        Check(
            4, loop is not None and loop.budget.max_depth > 1, "a delegation loop with `max_depth` above 1"
        ),
        Check(4, "observability" in manifest.model_fields_set, "an `observability` section"),
    ]


def level_reached(checks: list[Check]) -> int | None:
    """Every level needs A0, and none needs another."""
    failed = {check.level for check in checks if not check.passed}
    return None if 0 in failed else max({check.level for check in checks} - failed)


def _lacks_contract(agent: Agent, workflow: Workflow) -> bool:
    output = agent.file.output
    return output.format == "json" and not declares_output(
        output, AgentFolder.among(workflow.bundle, agent.folder)
    )
