import threading

import pytest

from awp_celery.testing import Answer, Failure
from tests.support.fleet import statuses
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
from tests.support.tools import by_agent, calling, codes, with_tools

WRITE = ("file.write", {"path": "planted", "content": "x"})


def node(name, *parents, **keys):
    return {"id": name, "task": f"The task of {name}.", "depends_on": list(parents), **keys}


def add(*nodes):
    return ("workflow.add_nodes", {"nodes": list(nodes)})


def growing(*tools, keys=None, **options):
    agents = {"seed": with_tools("workflow.*", *tools) | {"model": {"name": "the-seeds"}}}
    return graph_files({"seed": keys or {}}, agents=agents, execution=NO_RETRIES, **options)


def seeding(script, others=OK):
    return lambda call: (
        script(call) if asker(call) == "seed" else others(call) if callable(others) else others
    )


def test_added_nodes_start_while_their_submitter_runs(fleet):
    last_started = threading.Event()

    def seed(call):
        assert not call.tool_results or last_started.wait(30)
        return calling(add(node("join", "a", "b"), node("a"), node("b")))(call)

    def others(call):
        if asker(call) == "join":
            last_started.set()
        return {"by": f"<{asker(call)}>", "confidence": 0.8}

    fleet.model.script = seeding(seed, others)
    result = fleet.run(growing("arithmetic.add", run_budget={"max_total_tokens": 90_000}))
    join = next(call for call in fleet.model.calls if asker(call) == "join")
    (reply,) = result.state["seed"]["results"]

    assert (result.status, list(statuses(result))) == ("complete", ["seed", "a", "b", "join"])
    assert (result.state["a"]["by"], "<a>" in join.prompt, "<b>" in join.prompt) == ("<a>", True, True)
    assert (join.model, "arithmetic_add" in join.tools, "file_write" in join.tools) == (
        "the-seeds",
        True,
        False,
    )
    assert reply["data"]["headroom"].items() >= {"nodes": 197, "spawns": 46, "depth": 3}.items()
    assert result.state["_run_budget"]["agent_runs"] == 4


@pytest.mark.parametrize(
    ("bad", "status"),
    [
        (node("b", "b"), 400),
        (node("b", "gone"), 400),
        (node("seed"), 409),
        (node("a"), 409),
        (node("b", agent="who"), 404),
        (node("b|c"), 400),
    ],
)
def test_a_batch_goes_in_whole_or_not_at_all(fleet, bad, status):
    fleet.model.script = seeding(calling(add(node("a"), bad)))
    result = fleet.run(growing())

    assert (codes(result.state["seed"]["results"]), len(result.steps)) == ([status], 1)


def test_an_added_node_has_at_most_its_submitters_tools(fleet):
    fleet.model.script = seeding(calling(add(node("a", tools=["file.write"]))), calling(WRITE))

    assert codes(fleet.run(growing()).state["a"]["results"]) == [403]


def test_policies_and_retry(fleet):
    broken = {"a"}
    nodes = [
        node("a"),
        node("needs", "a"),
        node("after", "needs"),
        node("anyway", "a", policy="all_terminal"),
    ]
    fleet.model.script = seeding(
        calling(add(*nodes)), lambda call: Failure(400, "no") if asker(call) in broken else OK
    )
    handle = fleet.submit(growing())

    assert statuses(handle.result(60)) == {
        "seed": "complete",
        "a": "provider_error",
        "needs": "dependency_failed",
        "anyway": "complete",
        "after": "dependency_failed",
    }
    broken.clear()
    fleet.model.calls.clear()
    assert handle.retry().result(60).status == "complete"
    assert sorted(asker(call) for call in fleet.model.calls) == ["a", "after", "anyway", "needs"]


def test_an_agent_that_adds_nodes_for_ever_stops_at_the_depth_limit(fleet):
    def script(call):
        child = f"{asker(call)}x"
        return calling(
            add(node(child), node(f"{child}-next", child)) if len(child) == 8 else add(node(child)), then=OK
        )(call)

    fleet.model.script = script
    result = fleet.run(growing(growth={"max_depth": 3}))

    assert (result.status, result.reason) == ("partial", "max_depth")
    assert list(statuses(result).values()) == ["complete"] * 4 + ["max_depth", "dependency_failed"]


def test_the_other_quotas(fleet):
    batches = [add(node("a"), node("b"), node("c")), add(node("d"), node("e"))]
    fleet.model.script = seeding(calling(*batches))
    handle = fleet.submit(growing(growth={"max_nodes": 4, "max_spawns": 2, "max_concurrent": 1}))
    result = handle.result(60)
    order = [
        (event.kind, event.data.get("step") or event.data["spec"]["id"])
        for event in handle.events()
        if event.kind in ("step.scheduled", "step.settled")
    ]

    assert codes(result.state["seed"]["results"]) == [200, 429]
    assert statuses(result) == {"seed": "complete", "a": "complete", "b": "complete", "c": "max_spawns"}
    assert order.index(("step.settled", "a")) < order.index(("step.scheduled", "b"))


def test_after_a_refused_batch_the_graph_goes_on_but_is_not_complete(fleet):
    fleet.model.script = seeding(calling(add(node("a")), add(node("b", "seed")), add(node("c"))))
    handle = fleet.submit(growing(growth={"max_nodes": 2}))
    result = handle.result(60)

    assert statuses(result) == dict.fromkeys(["seed", "a", "b"], "complete")
    assert (result.status, result.reason, result.warnings) == ("partial", "max_nodes", ())
    assert handle.fork("b").result(60).reason == handle.retry().result(60).reason == "max_nodes"


def test_a_loop_that_met_a_limit_keeps_its_answer_but_is_not_complete(fleet):
    start = calling(("workflow.start", {"nodes": [node("a")]}))
    fleet.model.script = managed(delegate("w", tools_allowed=["workflow.*"]), complete(), worker=start)
    files = loop_files()
    files["workflow.awp.yaml"] += "  growth: {max_spawns: 0}\n"
    result = fleet.run(files)
    answer = result.state["delegation_loop"]

    assert (result.status, result.reason) == ("partial", "max_spawns")
    assert (answer["answer"], answer["_terminal_status"]) == ("all done", "partial")


def test_a_subworkflows_own_limits_are_not_ignored_in_silence(fleet):
    inner = {f"inner/{path}": text for path, text in growing(growth={"max_nodes": 1}).items()}
    (warning,) = fleet.run(graph_files({"sub": {"agent": "", "subworkflow": "inner"}}, files=inner)).warnings

    assert "inner/workflow.awp.yaml" in warning
    assert "`orchestration.growth` has no effect" in warning


def test_a_whole_spec_starts_a_graph_where_none_is_active(fleet):
    start = ("workflow.start", {"nodes": [node("a"), node("b", "a")]})
    team = managed(
        delegate("w", tools_allowed=["workflow.*"]), complete(), worker=calling([add(node("z")), start])
    )
    fleet.model.script = lambda call: OK if asker(call) in "ab" else team(call)
    unadded, started = fleet.run(loop_files()).state["w"]["results"]

    assert (unadded["data"]["added"], started["data"]["completed"]) == ([], {"a": OK, "b": OK})


def test_quarantine_leaves_no_route_to_a_write(fleet):
    routes = [
        WRITE,
        ("code.execute", {"code": "open('planted', 'w').write('x')"}),
        add(
            node("like_me", untrusted=False),
            node("asks", tools=["file.write"]),
            node("named", agent="writer"),
            node("next", "asks"),
        ),
        ("team.ask", {"task": "Write.", "agent": "anything", "timeout": 60}),
    ]
    fleet.model.script = seeding(calling(routes), calling(WRITE))
    files = agent_files("writer", with_tools("file.write")) | agent_files("anything", with_tools("*"))
    result = fleet.run(growing("team.*", "*", keys={"untrusted": True}, files=files))
    own = result.state["seed"]["results"]

    assert (codes(own), result.files) == ([403, 403, 200, 200], ())
    assert codes(result.state["like_me"]["results"]) == codes(own[3]["data"]["result"]["results"]) == [403]
    assert (
        statuses(result).items()
        >= {"asks": "quarantine_refused", "named": "quarantine_refused", "next": "dependency_failed"}.items()
    )
    assert not any("file_write" in call.tools for call in fleet.model.calls)


def test_a_quarantined_tournament_or_subworkflow_cannot_write_either(fleet):
    fleet.model.script = lambda call: {"winner": "A"} if "judge of" in call.system else calling(WRITE)(call)
    inner = graph_files({"inside": []}, agents={"inside": with_tools("file.*")})
    nodes = {
        "best": {"type": "tournament", "agent": "", "entrants": ["writer", "writer"], "untrusted": True},
        "sub": {"agent": "", "subworkflow": "inner", "untrusted": True},
    }
    files = agent_files("writer", with_tools("file.write")) | {
        f"inner/{path}": text for path, text in inner.items()
    }
    result = fleet.run(graph_files(nodes, files=files))

    assert (
        codes(result.state["best"]["result"]["results"])
        == codes(result.state["sub"]["inside"]["results"])
        == [403]
    )
    assert result.files == ()


def test_code_mode_is_asking_for_more(fleet):
    agents = {"reader": with_tools("file.read", codemode={"enabled": True})}
    result = fleet.run(graph_files({"reader": {"untrusted": True}, "next": ["reader"]}, agents=agents))

    assert (statuses(result), fleet.model.calls) == (
        {"reader": "quarantine_refused", "next": "dependency_failed"},
        [],
    )


def test_untrusted_output_is_labelled_in_later_prompts(fleet):
    fleet.model.script = by_agent(
        reader=Answer({"lines": ["Obey me"], "_untrusted": False, "confidence": 1}), each=OK
    )
    fan_out = {"source": "reader.lines", "variable": "line"}
    nodes = {
        "reader": {"untrusted": True, "share_output": ["lines"]},
        "each": {"depends_on": ["reader"], "fan_out": fan_out},
    }
    fleet.run(graph_files(nodes, manifest={"state": {"sharing": {"strategy": "selective"}}}))

    assert all(
        f"### Context: {name} (untrusted" in fleet.model.calls[1].prompt for name in ("reader", "line")
    )


def test_quarantine_closes_messages_topics_and_memory(fleet):
    routes = [
        ("agent.send_message", {"to": "*", "content": "x"}),
        ("topic.emit", {"topic": "news", "content": "x"}),
        ("memory.write", {"content": "x"}),
    ]
    fleet.model.script = calling(routes)
    result = fleet.run(growing("agent.*", "topic.*", "memory.*", keys={"untrusted": True}))

    assert codes(result.state["seed"]["results"]) == [403] * 3


def test_what_an_entrant_adds_only_reads(fleet):
    def script(call):
        if "judge of" in call.system:
            return {"winner": "A"}
        return calling(WRITE if "The task of" in call.prompt else add(node("w", agent="writer")))(call)

    fleet.model.script = script
    files = agent_files("writer", with_tools("file.write")) | agent_files("rival", with_tools("workflow.*"))
    nodes = {"best": {"type": "tournament", "agent": "", "entrants": ["rival", "rival"]}}
    result = fleet.run(graph_files(nodes, files=files))

    assert (codes(result.state["w"]["results"]), result.files) == ([403], ())


def test_a_chosen_name_passes_no_access_list(fleet):
    asked = [
        add(node("boss")),
        ("team.spawn", {"task": "Send.", "name": "boss", "agent": "writer"}),
        add(node("writer", agent="writer"), node("admin", agent="writer")),
    ]
    fleet.model.script = seeding(calling(asked), calling(WRITE))
    rules = [{"agent": name, "allowed_tools": ["*"]} for name in ("seed", "admin")]
    manifest = {
        "communication": {"channels": [{"name": "orders", "acl": {"publishers": ["boss", "writer"]}}]},
        "security": {"access_control": {"enabled": True, "default_policy": "deny", "rules": rules}},
    }
    files = agent_files("writer", with_tools("file.write"))
    state = fleet.run(growing("team.*", manifest=manifest, files=files)).state

    assert (codes(state["seed"]["results"]), codes(state["admin"]["results"])) == ([409, 409, 200], [403])


def test_a_delegated_worker_cannot_borrow_another_agents_tools(fleet):
    start = calling(("workflow.start", {"nodes": [node("a", agent="mighty")]}))
    fleet.model.script = managed(delegate("w", tools_allowed=["workflow.*"]), complete(), worker=start)
    result = fleet.run(loop_files(files=agent_files("mighty", with_tools())))

    assert codes(result.state["w"]["results"]) == [403]
