import pytest

from tests.support.folders import (
    NO_RETRIES,
    OK,
    agent_files,
    asker,
    complete,
    delegate,
    graph_files,
    loop_files,
    managed,
)
from tests.support.tools import calling, with_tools

SECRET = "078-05-1120"
FOUND = {**OK, "ssn": SECRET}
AUDIT = {"observability": {"audit": {"enabled": True, "include_inputs": True, "include_outputs": True}}}


def contract(**marks):
    fields = {"confidence": {"type": "number"}, "ssn": {"type": "string", **marks}}
    return {"output": {"contract": fields}}


def shown(handle):
    return repr([list(handle.events()), list(handle.trace()), handle.audit()])


def told(fleet):
    return {asker(call) for call in fleet.model.calls if SECRET in call.text}


@pytest.mark.parametrize(
    ("marks", "sharing"),
    [
        ({"sensitive": True}, {}),
        ({"shareable": False}, {}),
        ({}, {"never_share": ["ssn"]}),
        ({}, {"sensitive_fields": ["intake.ssn"]}),
    ],
)
def test_only_its_author_and_the_caller_see_a_private_field(fleet, marks, sharing):
    fleet.model.script = lambda call: FOUND if asker(call) == "intake" else OK
    nodes = {
        "intake": {"loop": {"enabled": True, "max_iterations": 2}},
        "reader": ["intake"],
        "child": {"agent": "", "subworkflow": "inner", "depends_on": ["intake"]},
        "joined": {"agent": "", "type": "reduce", "depends_on": ["intake"]},
    }
    inner = {f"inner/{name}": text for name, text in graph_files({"deep": []}).items()}
    manifest = {"state": {"sharing": sharing}, **AUDIT}
    handle = fleet.submit(
        graph_files(nodes, agents={"intake": contract(**marks)}, files=inner, manifest=manifest)
    )
    result = handle.result(120)

    assert (result.status, result.state["intake"]["ssn"]) == ("complete", SECRET)
    assert told(fleet) == {"intake"}
    assert SECRET not in shown(handle) + repr(result.state["joined"])


def test_a_field_stays_private_through_a_mapping_and_a_tournament(fleet):
    fleet.model.script = lambda call: {"deep": FOUND, "poet": FOUND, "reader": OK}.get(
        asker(call), {"winner": "A"}
    )
    inner = graph_files({"deep": []}, agents={"deep": contract(sensitive=True)})
    nodes = {
        "child": {"agent": "", "subworkflow": "inner", "output_mapping": {"number": "deep.ssn"}},
        "best": {"agent": "", "type": "tournament", "entrants": ["poet", "poet"]},
        "reader": ["child", "best"],
    }
    files = {f"inner/{name}": text for name, text in inner.items()} | agent_files(
        "poet", contract(sensitive=True)
    )
    handle = fleet.submit(graph_files(nodes, files=files, manifest=AUDIT))
    state = handle.result(120).state

    assert state["child"]["number"] == state["best"]["result"]["ssn"] == SECRET
    assert told(fleet) == set()
    assert SECRET not in shown(handle)


def test_a_workers_private_field_reaches_no_manager_critic_or_later_worker(fleet):
    fleet.model.script = managed(
        delegate("first"),
        delegate("second"),
        complete(),
        worker=lambda call: FOUND if asker(call) == "first" else OK,
    )
    manifest = {"state": {"sharing": {"never_share": ["ssn", "vault"]}}, **AUDIT}
    files = loop_files(manifest=manifest, trace_enabled=True, critique={"enabled": True})
    handle = fleet.submit(files, state={"vault": {"note": f"It is {SECRET}"}})
    result = handle.result(120)

    assert (result.status, result.state["first"]["ssn"]) == ("complete", SECRET)
    assert told(fleet) == set()
    assert SECRET not in shown(handle)


def test_progress_does_not_quote_a_refused_private_value(fleet):
    fleet.model.script = FOUND
    files = graph_files(
        {"intake": []}, agents={"intake": contract(sensitive=True, max_length=3)}, execution=NO_RETRIES
    )
    handle = fleet.submit(files)

    assert SECRET in handle.result(120).steps[0].raw
    assert SECRET not in repr(list(handle.events()))


def test_an_agent_chosen_during_the_run_keeps_its_private_fields(fleet):
    lead = """
        from awp_celery import Team
        class Agent:
            def run(self, task, state):
                return {"heard": Team().ask("Who?", agent="intake", timeout=60).result, "confidence": 1}
    """
    nodes = [
        {"id": "one", "task": "Ask.", "agent": "intake"},
        {"id": "two", "task": "Go on.", "depends_on": ["one"]},
    ]
    seed = calling(("workflow.add_nodes", {"nodes": nodes}))
    fleet.model.script = lambda call: (
        seed(call) if asker(call) == "seed" else FOUND if asker(call) == "intake" else OK
    )
    agents = {"lead": {"runtime": {"role": "driver"}}, "seed": with_tools("workflow.*")}
    files = agent_files("intake", contract(sensitive=True))
    handle = fleet.submit(
        graph_files({"lead": [], "seed": []}, agents=agents, code={"lead": lead}, files=files, manifest=AUDIT)
    )
    result = handle.result(120)

    assert (result.status, result.state["lead"]["heard"], result.state["one"]) == ("complete", OK, FOUND)
    assert told(fleet) == set()
    assert SECRET not in shown(handle)
