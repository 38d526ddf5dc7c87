"""Generates scenarios whose nodes have parts, wait, call tools or are runs of their own."""

from hypothesis import strategies as st

from tests.simulation.workflows import EXECUTION, SHORT_ANSWERS, Scenario, maybe, mostly
from tests.support.folders import agent_files, complete, delegate, graph_files, loop_files
from tests.support.tools import with_tools

SIGNALS = ("go", "yes")
_STRATEGIES = ("first", "merge", "concat", "majority", "reduce")
_PLAIN_LOOP = {"validation": {"llm": {"enabled": False}}}
_TOOLS = with_tools("file.write", "arithmetic.add")

_LOOPS = st.fixed_dictionaries(
    {"enabled": st.just(True), "max_iterations": st.integers(2, 3)},
    optional={"mode": st.just("interactive"), "input_channel": st.sampled_from(SIGNALS)},
)
_FAN_OUTS = st.fixed_dictionaries(
    {
        "enabled": st.just(True),
        "source_field": mostly("things", "nothing"),
        "aggregation": st.sampled_from(_STRATEGIES),
        "field": st.just("label"),
    },
    optional={"max_parallel": st.integers(1, 2), "target_field": st.just("joined")},
)
_WAITS = st.sampled_from(
    [*({"signal": name} for name in SIGNALS), {"signal": "go", "timeout": 5}, {"duration": 4}]
)
_KINDS = ("agent", "subworkflow", "tools", "wait", "tournament", "classify", "reduce", "delegation_loop")


@st.composite
def _node(draw, name, kinds):
    """Its keys, and the files that it needs."""
    kind, files = draw(st.sampled_from(kinds)), {}
    keys = {"type": kind, "agent": ""}
    if kind in ("agent", "tools", "classify"):
        keys = {"type": "classify", "branches": {"x": [], "y": []}} if kind == "classify" else {}
        files = agent_files(name, SHORT_ANSWERS | (_TOOLS if kind == "tools" else {}))
    elif kind == "wait":
        keys |= draw(_WAITS)
    elif kind == "tournament":
        keys["entrants"] = ["spare"] * draw(st.integers(2, 4))
    elif kind == "reduce":
        keys["reducer"] = draw(st.sampled_from(["concat", "count", "dedupe_lines"]))
    elif kind == "delegation_loop":
        keys["config"] = {"budget": draw(_loop_budgets()), **_PLAIN_LOOP}
    else:
        keys = {"agent": "", "subworkflow": name, **draw(maybe(budget_fraction=st.sampled_from([1, 0.3])))}
        deeper = tuple(each for each in kinds if each != kind or draw(mostly(False, True)))
        files = {f"{name}/{path}": text for path, text in draw(_graph((1, 2), deeper)).items()}
    if kind not in ("tournament", "classify", "reduce") and draw(st.booleans()):
        keys["fan_out"] = draw(_FAN_OUTS)
    if draw(mostly(False, True)):
        keys["loop"] = draw(_LOOPS)
    return keys, files


@st.composite
def _graph(draw, sizes, kinds):
    nodes, files = {}, agent_files("spare", SHORT_ANSWERS)
    for number in range(draw(st.sampled_from(sizes))):
        name, earlier = f"n{number}", list(nodes)
        parents = draw(st.lists(st.sampled_from(earlier), unique=True, max_size=2)) if earlier else []
        for branches in filter(None, (nodes[parent].get("branches") for parent in parents)):
            branches[draw(st.sampled_from("xy"))].append(name)
        keys, needed = draw(_node(name, kinds))
        on_failure = draw(mostly("continue", "skip_dependents", "abort"))
        nodes[name] = {**keys, "depends_on": parents, "on_failure": on_failure}
        files |= needed
    execution = draw(
        st.fixed_dictionaries(
            {"scheduler": st.sampled_from(["levels", "ready_queue"]), **EXECUTION},
            optional={"max_parallel_agents": st.integers(1, 3)},
        )
    )
    execution["error_handling"] |= draw(maybe(fallback_agent=st.just("spare")))
    budget = maybe(
        max_total_tokens=st.integers(2, 30).map(lambda thousands: thousands * 1000),
        max_cost_usd=st.integers(5, 50).map(lambda tenths_of_cent: tenths_of_cent / 1000),
        max_agent_runs=st.integers(1, 7),
        max_tool_calls=st.integers(1, 5),
    )
    approval = draw(mostly({"tools": ["file.write"]}, {"tools": ["file.write"], "timeout": 5}, {}))
    manifest = {
        "state": {"initial": {"things": [1, 2, 3], "nothing": []}},
        "security": {"approval": approval},
    }
    limits = draw(maybe(run_budget=budget))
    return graph_files(nodes, files=files, manifest=manifest, execution=execution, **limits)


def _loop_budgets():
    return st.fixed_dictionaries(
        {
            "max_loops": st.sampled_from([20, 8, 4]),
            "max_depth": st.sampled_from([2, 1]),
            "max_concurrent_submanagers": st.sampled_from([3, 1, 2]),
            "max_total_submanagers_per_run": st.sampled_from([4, 2, 1]),
        },
        optional={
            "max_total_tokens": st.integers(2, 12).map(lambda tens_of_thousands: tens_of_thousands * 10_000),
            "max_total_workers": st.integers(2, 12),
            "max_parallel_workers": st.integers(1, 2),
        },
    )


@st.composite
def _decisions(draw):
    """Managers at every depth give the same ones."""
    share = draw(maybe(submanager_budget_fraction=st.sampled_from([0.95, 0.5])))
    leads = delegate(*"ab"[: draw(st.integers(1, 2))], as_submanager=True, **share)
    leads["delegations"] += delegate(*"cd"[: draw(st.integers(0, 2))])["delegations"]
    return leads, draw(mostly(complete(), {"decision": "fail", "reason": "It cannot be done."}))


@st.composite
def composites(draw):
    early = draw(st.lists(st.tuples(st.sampled_from(SIGNALS), st.integers(1, 2)), max_size=3))
    return Scenario(draw(_graph((3, 2, 1, 4), _KINDS)), draw(_decisions()), tuple(early))


@st.composite
def trees(draw):
    execution = draw(st.fixed_dictionaries(EXECUTION))
    files = loop_files(
        manager=SHORT_ANSWERS, budget=draw(_loop_budgets()), execution=execution, **_PLAIN_LOOP
    )
    return Scenario(files, draw(_decisions()))
