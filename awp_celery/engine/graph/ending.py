"""How a graph ended, once none of its nodes is running."""

from typing import NotRequired, TypedDict

from awp_celery.engine.caps import MICRO
from awp_celery.engine.graph.conditions import INTENDED_SKIPS
from awp_celery.engine.graph.work import Graph
from awp_celery.runlog.events import Ending, Outcome
from awp_celery.runlog.reasons import Reason


def graph_ending(graph: Graph) -> Ending:
    ending = graph.halted or _shortfall(graph)
    if ending is None:
        return graph.flow.facts.held_back or Ending("complete")
    nothing_succeeded = not any(outcome.ok for outcome in graph.ended.values())
    if ending.status == "partial" and nothing_succeeded:
        return Ending("failed", ending.reason, ending.message)
    return ending


def _shortfall(graph: Graph) -> Ending | None:
    """The ending of a graph in which some node met a cap or failed, or None if no node did."""
    if capped := _cap_met(graph):
        return Ending("partial", capped.reason, capped.message)
    in_order = {name: graph.ended[name] for name in (*graph.workflow.nodes, *graph.ended)}
    # Skips follow from something else, except where `on_invalid: skip` dropped a result.
    consequences = (*INTENDED_SKIPS, Reason.DEPENDENCY_FAILED)
    lacking = [name for name, each in in_order.items() if not each.whole and each.reason not in consequences]
    if not lacking:
        return None
    # A node that was cut short is named first, since that is what the user has to mend.
    name = next((name for name in lacking if in_order[name].blocks), lacking[0])
    others = f" (and {len(lacking) - 1} more)" if len(lacking) > 1 else ""
    return Ending("partial", in_order[name].reason, f"{name} failed{others}: {in_order[name].message}")


class BudgetReport(TypedDict):
    """The state's `_run_budget`, in AWP's shape."""

    wall_time_s: float
    agent_runs: int
    tool_calls: int
    tokens_used: int
    cost_usd: float
    enabled_limits: list[str]
    exceeded: NotRequired[str | None]


def budget_report(graph: Graph) -> BudgetReport:
    facts = graph.flow.facts
    declared = graph.workflow.manifest.orchestration.run_budget
    assert declared is not None
    # A node that was concluded just now has its agent run in the outbox, and not yet in the log.
    unwritten_specs = [draft.data.get("spec", {}) for draft in graph.flow.outbox.values()]
    unwritten_runs = sum(spec.get("charges", {}).get("workers", 0) for spec in unwritten_specs)
    report = BudgetReport(
        wall_time_s=facts.elapsed_ms(facts.last.at_ms) / 1000,
        agent_runs=facts.used["workers"] + unwritten_runs,
        tool_calls=facts.used["tool_calls"],
        tokens_used=facts.used["tokens"],
        cost_usd=facts.used["micro_usd"] / MICRO,
        enabled_limits=list(declared.enabled_limits),
    )
    if capped := _cap_met(graph):
        report["exceeded"] = capped.message
    elif facts.stopping and facts.stopping.reason == Reason.TIMEOUT:
        report["exceeded"] = facts.stopping.message
    return report


def _cap_met(graph: Graph) -> Outcome | None:
    """The outcome of the first node that met a cap, if any did."""
    return next((each for each in graph.ended.values() if each.reason == Reason.BUDGET_EXHAUSTED), None)
