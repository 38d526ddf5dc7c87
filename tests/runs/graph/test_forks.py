import pytest

from awp_celery import InvalidInput
from awp_celery.testing import Failure
from tests.runs.agents.test_generated_tools import DOUBLE, USE, making
from tests.runs.agents.test_generated_tools import workflow as with_makers
from tests.runs.agents.test_inboxes import sending, team
from tests.runs.graph.test_growing import add, node, seeding
from tests.support.fleet import statuses
from tests.support.folders import (
    NO_RETRIES,
    OK,
    asker,
    complete,
    delegate,
    graph_files,
    loop_files,
    managed,
    turn_of,
)
from tests.support.tools import by_agent, calling, with_tools

NODES = {"first": [], "beside": ["first"], "middle": ["first"], "last": ["middle"]}


def finished(fleet, files, **options):
    handle = fleet.submit(files, **options)
    handle.result(60)
    fleet.model.calls.clear()
    return handle


def askers(fleet):
    return list(dict.fromkeys(map(asker, fleet.model.calls)))


def test_a_fork_reuses_results_and_files_on_an_edited_workflow_and_outlives_its_source(fleet):
    agents = dict.fromkeys(NODES, with_tools("file.*"))
    write = ("file.write", {"path": "output/note.txt", "content": "kept"})
    fleet.model.script = by_agent(first=calling(write), beside=OK, middle=OK, last=OK)
    source = finished(fleet, graph_files(NODES, agents=agents), inputs={"in.txt": "given"}, tenant="acme")
    before = source.result()
    agents["middle"] = agents["middle"] | {"prompt": {"system": "You are the agent middle. Be brief."}}
    edited = fleet.write(graph_files({**NODES, "extra": ["last"]}, agents=agents))
    fleet.model.script = by_agent(
        middle=calling(("file.read", {"path": "output/note.txt"})), last=OK, extra=OK
    )

    made = fleet.command("fork", source.run_id, "--from", "middle", "--workflow", edited, "--id", "forked")
    source.delete()
    fork = fleet.client.get(made.stdout.strip())
    result = fork.result(60)

    assert (result.run_id, result.status, askers(fleet)) == (
        "forked",
        "complete",
        ["middle", "last", "extra"],
    )
    assert "Be brief" in fleet.model.calls[0].system and "kept" in str(result.state["middle"])
    assert (result.state["first"], result.files) == (before.state["first"], before.files)
    assert result.usage.tokens == fleet.model.billed_tokens
    assert (fork.read_file("workspace/inputs/in.txt"), fleet.client.runs(1)[0].tenant) == (b"given", "acme")


def test_a_fork_from_a_managers_turn_keeps_the_earlier_rounds_and_the_board(fleet):
    posting = calling(("board.post", {"topic": "found", "payload": {"clue": "xyzzy"}}))
    fleet.model.script = managed(delegate("a", "b"), delegate("c"), complete(), worker=posting)
    source = finished(fleet, loop_files())
    fleet.model.script = managed(complete(answer="never asked"), complete(answer="sooner"))
    result = source.fork("turn-2").result(60)

    assert (result.status, list(statuses(result))) == ("complete", ["a", "b"])
    assert [turn_of(call) for call in fleet.model.calls] == [2]
    assert "found from a" in fleet.model.calls[0].text and "sooner" in str(result.state["delegation_loop"])
    with pytest.raises(InvalidInput, match=r"several steps.*turn-1, turn-2"):
        source.fork("manager")


@pytest.mark.needs("sandbox")
def test_added_nodes_and_generated_tools_come_along(fleet):
    fleet.model.script = seeding(calling(add(node("a"), node("b", "a"))))
    source = finished(fleet, graph_files({"seed": []}, agents={"seed": with_tools("workflow.*")}))
    assert (list(statuses(source.fork("b").result(60))), "a" in askers(fleet)) == (["seed", "a", "b"], False)

    fleet.model.script = by_agent(maker=making(DOUBLE), user=calling(USE))
    result = finished(fleet, with_makers({"maker": [], "user": ["maker"]})).fork("user").result(60)
    assert (result.state["user"]["results"][0]["data"], askers(fleet)) == ({"twice": 42}, ["user"])


def test_an_earlier_failure_is_taken_over_until_the_fork_is_retried(fleet):
    fleet.model.script = by_agent(bad=Failure(400), good=OK, last=OK)
    source = finished(fleet, graph_files({"bad": [], "good": [], "last": ["good"]}, execution=NO_RETRIES))
    fleet.model.script = OK
    fork = source.fork("last")

    assert (fork.result(60).status, askers(fleet)) == ("partial", ["last"])
    assert (fork.retry().result(60).status, askers(fleet)) == ("complete", ["last", "bad"])


def test_what_cannot_be_forked_says_why(fleet):
    source = finished(fleet, graph_files(NODES))
    for step, edit, why in [
        ("nobody", None, "no step named 'nobody'.*first"),
        ("last", loop_files(), "delegation loop"),
        ("last", graph_files({**NODES, "new": [], "first": ["new"]}), "first now depends on new"),
        ("last", graph_files({**NODES, "first": {"loop": {"enabled": True}}}), "loop of first"),
    ]:
        with pytest.raises(InvalidInput, match=why):
            source.fork(step, workflow=edit and fleet.write(edit))

    fleet.model.script = by_agent(a=calling(sending("b", "hello")), b=OK)
    with pytest.raises(InvalidInput, match="a sent messages"):
        finished(fleet, team({"a": [], "b": ["a"]})).fork("b")
