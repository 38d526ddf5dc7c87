"""Generates scenarios: a workflow, and how the model answers its agents."""

from dataclasses import dataclass

from hypothesis import strategies as st

from tests.support.folders import complete, delegate, graph_files, loop_files

SHORT_ANSWERS = {"model": {"parameters": {"max_tokens": 300}}}


@dataclass(frozen=True)
class Scenario:
    files: dict
    # The manager's answers by turn. The last one repeats.
    decisions: tuple = ()
    # Signals that are sent at once, as (name, number). Equal ones are repeats.
    early_signals: tuple = ()
    # What comes of each decision, as `managers.Move`s. Without them, results are random.
    moves: tuple = ()


def maybe(**keys):
    return st.fixed_dictionaries({}, optional=keys)


def mostly(usual, *others):
    return st.sampled_from([usual] * 3 * len(others) + list(others))


EXECUTION = {
    "error_handling": st.fixed_dictionaries(
        {"max_retries": st.integers(0, 2), "retry_delay": st.sampled_from([0, 2])}
    ),
    "timeout": mostly({}, {"total": 20}),
}


@st.composite
def _nodes(draw):
    nodes = {}
    for number in range(draw(st.sampled_from([5, 7, 3, 1]))):
        earlier = list(nodes)
        parents = draw(st.lists(st.sampled_from(earlier), unique=True, max_size=3)) if earlier else []
        conditions = [draw(mostly(None, "success", "failure", "always")) for _ in parents]
        # Any earlier node, so that a condition may race with a node that is not an ancestor.
        about = draw(st.sampled_from(earlier or ["task"]))
        keys = {
            "depends_on": [
                {"agent": parent, "condition": condition} if condition else parent
                for parent, condition in zip(parents, conditions, strict=True)
            ],
            "when": draw(mostly(None, f"state.{about}.confidence > 0.5", f"state.{about} is None")),
            "enabled": draw(mostly(None, None, False)),
            "on_failure": draw(mostly(None, "skip_dependents", "abort")),
            "retry": draw(mostly(None, 2)),
        }
        nodes[f"n{number}"] = {name: value for name, value in keys.items() if value is not None}
    return nodes


@st.composite
def graphs(draw):
    nodes = draw(_nodes())
    agents = {
        name: {
            **SHORT_ANSWERS,
            "output": {
                "contract": {"confidence": {"type": "number", "required": True}},
                "validation": {"max_retries": 1, "on_invalid": draw(mostly("retry", "skip", "abort"))},
            },
        }
        for name in nodes
    }
    execution = st.fixed_dictionaries(
        {
            "scheduler": st.sampled_from(["levels", "ready_queue"]),
            "mode": mostly("parallel", "sequential", "conditional"),
            **EXECUTION,
        },
        optional={"max_parallel_agents": st.integers(1, 3)},
    )
    budget = maybe(
        max_total_tokens=st.integers(8, 50).map(lambda hundreds: hundreds * 100),
        max_cost_usd=st.integers(2, 10).map(lambda tenths_of_cent: tenths_of_cent / 1000),
        max_agent_runs=st.integers(1, 7),
    )
    limits = {"run_budget": draw(budget)} if draw(mostly(True, False)) else {}
    sharing = {"state": {"sharing": {"strategy": draw(mostly("full", "selective", "isolated"))}}}
    return Scenario(graph_files(nodes, agents=agents, manifest=sharing, execution=draw(execution), **limits))


@st.composite
def loops(draw):
    names = st.lists(st.sampled_from("abcde"), min_size=1, max_size=5)
    rounds = draw(st.lists(names.map(lambda listed: delegate(*listed)), min_size=1, max_size=3))
    last = draw(mostly(complete(), {"decision": "fail", "reason": "It cannot be done."}, delegate("again")))
    budget = st.fixed_dictionaries(
        {"max_loops": st.sampled_from([5, 4, 2, 1])},
        optional={
            "max_total_tokens": st.integers(2, 14).map(lambda thousands: thousands * 1000),
            "max_total_workers": st.integers(1, 8),
            "max_parallel_workers": st.integers(1, 3),
            "max_workers_per_iteration": st.integers(1, 4),
        },
    )
    files = loop_files(
        manager=draw(st.sampled_from([None, SHORT_ANSWERS])),
        budget=draw(budget),
        execution=draw(st.fixed_dictionaries(EXECUTION)),
        validation={"llm": {"enabled": False}},
    )
    return Scenario(files, (*rounds, last))


@st.composite
def crowds(draw):
    """More calls at once than the budget holds, which the others seldom have."""
    names, cap = "abcdef", draw(st.integers(2000, 9000))
    execution = {"scheduler": draw(st.sampled_from(["levels", "ready_queue"]))}
    budget = draw(st.sampled_from([{"max_total_tokens": cap}, {"max_cost_usd": cap * 2 / 10**6}, None]))
    if budget:
        nodes = {**dict.fromkeys(names, ()), "join": names}
        return Scenario(graph_files(nodes, execution=execution, run_budget=budget))
    files = loop_files(
        manager=SHORT_ANSWERS,
        budget={"max_total_tokens": cap + 1000},
        validation={"llm": {"enabled": False}},
    )
    return Scenario(files, (delegate(*names), complete()))
