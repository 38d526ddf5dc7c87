"""How a graph ended, once none of its nodes is running."""

from awp_celery.engine.caps import MICRO
from awp_celery.engine.graph.conditions import INTENDED_SKIPS
from awp_celery.engine.graph.work import Graph
from awp_celery.json_object import Json
from awp_celery.runlog.events import Ending, Outcome
from awp_celery.runlog.reasons import Reason


def graph_ending(graph: Graph) -> Ending:
    outcomes = {name: graph.ended[name] for name in (*graph.workflow.nodes, *graph.ended)}
    # Skips follow from something else, except where `on_invalid: skip` dropped a result.
    lacking = {
        name: each
        for name, each in outcomes.items()
        if not each.whole and each.reason not in (*INTENDED_SKIPS, Reason.DEPENDENCY_FAILED)
    }
    if ending := graph.halted:
        pass
    elif limit := _limit_met(graph):
        ending = Ending("partial", limit.reason, limit.message)
    elif lacking:
        name, first = min(lacking.items(), key=lambda named: not named[1].blocks)
        others = f" (and {len(lacking) - 1} more)" if len(lacking) > 1 else ""
        ending = Ending("partial", first.reason, f"{name} failed{others}: {first.message}")
    else:
        return graph.flow.facts.held_back or Ending("complete")
    if ending.status == "partial" and not any(outcome.ok for outcome in outcomes.values()):
        return Ending("failed", ending.reason, ending.message)
    return ending


def budget_report(graph: Graph) -> Json:
    facts, declared = graph.flow.facts, graph.workflow.manifest.orchestration.run_budget
    assert declared is not None
    unbooked = sum(
        draft.data.get("spec", {}).get("charges", {}).get("workers", 0)
        for draft in graph.flow.outbox.values()
    )
    report = {
        "wall_time_s": facts.elapsed_ms(facts.last.at_ms) / 1000,
        "agent_runs": facts.used["workers"] + unbooked,
        "tool_calls": facts.used["tool_calls"],
        "tokens_used": facts.used["tokens"],
        "cost_usd": facts.used["micro_usd"] / MICRO,
        "enabled_limits": list(declared.enabled_limits),
    }
    late = facts.stopping if facts.stopping and facts.stopping.reason == Reason.TIMEOUT else None
    limit = _limit_met(graph) or late
    return {**report, "exceeded": limit.message} if limit else report


def _limit_met(graph: Graph) -> Outcome | None:
    return next((each for each in graph.ended.values() if each.reason == Reason.BUDGET_EXHAUSTED), None)
