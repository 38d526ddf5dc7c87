"""Generates scenarios whose agents add nodes, and spawn and steer other agents."""

import json

from hypothesis import strategies as st

from tests.simulation.workflows import EXECUTION, SHORT_ANSWERS, Scenario, maybe
from tests.support.folders import agent_files, graph_files
from tests.support.tools import with_tools

_AGENT = SHORT_ANSWERS | with_tools("team.*", "workflow.add_nodes")


@st.composite
def teams(draw):
    growth = {"max_depth": draw(st.integers(1, 2)), "max_spawns": draw(st.sampled_from([4, 2]))}
    growth |= draw(maybe(max_nodes=st.integers(1, 3), max_concurrent=st.integers(1, 2)))
    nodes = draw(st.sampled_from([{"a": []}, {"a": [], "b": []}, {"a": [], "b": ["a"]}]))
    budget = st.fixed_dictionaries({"max_total_tokens": st.sampled_from([900_000, 150_000, 50_000])})
    files = graph_files(
        nodes,
        agents=dict.fromkeys(nodes, _AGENT),
        files=agent_files("helper", _AGENT),
        growth=growth,
        execution=draw(st.fixed_dictionaries(EXECUTION)),
        **draw(maybe(run_budget=budget)),
    )
    return Scenario(files)


def team_calls(request, random):
    """What such an agent calls next, by name. Nothing, once it is time to answer."""
    offered = {tool.name for tool in request.tools}
    results = [json.loads(each["content"])["data"] for each in request.messages if each["role"] == "tool"]
    if "workflow.add_nodes" not in offered or len(results) >= random.choice([1, 4, 4]):
        return {}
    name, helper = f"n{random.getrandbits(32)}", {"task": "Help.", "agent": "helper"}
    batch = [{"id": name, "task": "Begin."}, {"id": f"{name}-next", "task": "Go on.", "depends_on": [name]}]
    calls = {
        "workflow.add_nodes": {"nodes": batch[: random.choice([1, 2])]},
        "team.spawn": helper,
        "team.ask": {**helper, "timeout": random.choice([2, 600])},
    }
    if handles := [each["handle"] for each in results if "handle" in each]:
        child = {"handle": random.choice(handles)}
        calls |= {"team.join": child, "team.cancel": child, "team.steer": {**child, "instruction": name}}
        if random.random() < 0.5:
            calls = {"team.await_event": {}}
    calls |= {"driver.report": {"text": name}, "driver.ask": {"text": name, "timeout": 5}}
    return dict([random.choice([call for call in calls.items() if call[0] in offered])])
