"""Generates scenarios in which most agents pay: as nodes, items, passes, stand-ins and workers, at any depth."""

from hypothesis import strategies as st

from tests.simulation.bank import PAY
from tests.simulation.workflows import EXECUTION, SHORT_ANSWERS, Scenario, maybe, mostly
from tests.support.folders import agent_files, complete, delegate, graph_files, loop_files
from tests.support.tools import with_tools

# With no second chance inside an attempt, one bad answer fails it.
_OUTPUT = {
    "contract": {"confidence": {"type": "number", "required": True}},
    "validation": {"max_retries": 0},
}
_PAYER = SHORT_ANSWERS | with_tools(PAY) | {"output": _OUTPUT}
_PARTS = (
    {},
    {"fan_out": {"enabled": True, "source_field": "things"}},
    {"loop": {"enabled": True, "max_iterations": 2}},
)


@st.composite
def _graph(draw, kinds):
    nodes, files = {}, agent_files("spare", _PAYER)
    for name in ("first", "second")[: draw(st.sampled_from([2, 1]))]:
        kind = draw(st.sampled_from(kinds))
        if kind == "agent":
            keys = dict(draw(st.sampled_from(_PARTS)))
        elif kind == "subworkflow":
            keys = {"agent": "", "subworkflow": name}
            files |= {f"{name}/{path}": text for path, text in draw(_graph(["agent"])).items()}
        else:
            keys = {"agent": "", "type": kind, "config": {"validation": {"llm": {"enabled": False}}}}
        nodes[name] = {**keys, "depends_on": draw(mostly(list(nodes), []))}
    execution = draw(
        st.fixed_dictionaries({"scheduler": st.sampled_from(["levels", "ready_queue"]), **EXECUTION})
    )
    execution["error_handling"] |= draw(st.sampled_from([{"fallback_agent": "spare"}, {}]))
    return graph_files(
        nodes,
        agents=dict.fromkeys(nodes, _PAYER),
        files=files,
        manifest={"state": {"initial": {"things": [1, 2]}}},
        execution=execution,
        run_budget=draw(maybe(max_tool_calls=st.integers(2, 8))),
    )


@st.composite
def payers(draw):
    decision = delegate("a", tools_allowed=[PAY])
    if draw(mostly(True, False)):
        files = draw(_graph(["subworkflow", "agent", "agent", "delegation_loop"]))
    else:
        # Below the deepest submanager, this one is a plain worker too.
        decision["delegations"] += delegate("b", tools_allowed=[PAY], as_submanager=True)["delegations"]
        execution = draw(st.fixed_dictionaries(EXECUTION))
        files = loop_files(manager=SHORT_ANSWERS, budget={"max_depth": 1}, execution=execution)
    return Scenario(files, (decision, complete()))
