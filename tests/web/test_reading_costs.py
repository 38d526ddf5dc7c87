"""A request makes Redis send what the answer shows, once, and no other result."""

import json
import random

import pytest

from awp_celery.fleet.submit.inputs import INPUTS
from awp_celery.testing import Answer
from tests.support.fleet import wait_for_event
from tests.support.folders import asker, graph_files

SIZE = 200_000
# What a request may cost beside the values that it shows.
OVERHEAD = SIZE // 2


def text(name):
    return random.Random(name).randbytes(SIZE // 2).hex()


def cost_of(fleet, request):
    """The bytes that Redis sent during the request, and what that gave."""
    before = fleet.server.redis.info("stats")["total_net_output_bytes"]
    answer = request()
    return fleet.server.redis.info("stats")["total_net_output_bytes"] - before, answer


def submit(fleet, nodes, **options):
    fleet.model.script = lambda call: Answer({"answer": text(asker(call)), "confidence": 0.9})
    manifest = {"state": {"sharing": {"strategy": "isolated"}}}
    agents = {name: {"model": {"parameters": {"max_tokens": SIZE}}} for name in nodes}
    return fleet.submit(graph_files(nodes, agents=agents, manifest=manifest), **options)


def test_each_route_reads_the_results_that_it_shows(fleet, service):
    handle = submit(fleet, {"a": [], "b": ["a"], "c": ["b"]})
    assert [step.message for step in handle.result(60).steps] == [None] * 3
    last_seq = list(handle.events())[-1].seq
    run = f"runs/{handle.run_id}"
    results_shown = {
        "/v1/runs": 0,
        "/v1/waits": 0,
        f"/v1/{run}/files": 0,
        f"/v1/{run}/events?after={last_seq - 1}": 0,
        f"/v1/{run}/events": 3,
        f"/v1/{run}": 3,
        f"/v1/{run}/result": 3,
        f"/page/{run}": 0,
        f"/page/{run}/state?step=a": 0,
        # The result, and the reply that it was read from.
        f"/page/{run}/step?step=b": 2,
    }
    for path, count in results_shown.items():
        sent, reply = cost_of(fleet, lambda path=path: service.http.get(path))
        assert (path, reply.status_code, len(reply.text) // SIZE) == (path, 200, count)
        assert sent < count * SIZE + OVERHEAD, path


def test_each_command_reads_the_results_that_it_shows(fleet):
    run_id = submit(fleet, {"a": [], "b": ["a"]}).result(60).run_id
    for words, count in [("status", 0), ("events", 0), ("cancel", 0), ("result", 2), ("status --json", 2)]:
        name, *flags = words.split()
        sent, done = cost_of(fleet, lambda name=name, flags=flags: fleet.command(name, run_id, *flags))
        assert (words, done.returncode, len(done.stdout) // SIZE) == (words, 0, count)
        assert sent < count * SIZE + OVERHEAD, words


def test_a_handle_reads_a_value_once_and_only_to_give_it(fleet):
    submitted = submit(fleet, {"a": []}, state={"given": text("given")}, inputs={"note.txt": b"small"})
    submitted.result(60)
    sent, handle = cost_of(fleet, lambda: fleet.client.get(submitted.run_id))
    assert sent < OVERHEAD
    assert cost_of(fleet, lambda: handle.read_file(f"{INPUTS}/note.txt"))[0] < OVERHEAD
    sent, found = cost_of(fleet, lambda: [handle.status(), handle.result(), handle.status()][-1])
    assert (found.state["given"], found.state["a"]["answer"]) == (text("given"), text("a"))
    assert sent < 2 * SIZE + OVERHEAD


def test_waiting_for_a_run_reads_none_of_its_results(fleet):
    waits = {"agent": "", "type": "wait", "signal": "go", "depends_on": ["a"]}
    submitted = submit(fleet, {"a": [], "wait": waits})
    wait_for_event(submitted, "step.waiting")

    def wait():
        with pytest.raises(TimeoutError):
            fleet.client.get(submitted.run_id).result(0)

    assert cost_of(fleet, wait)[0] < OVERHEAD
    submitted.cancel()


def test_the_children_of_a_fan_out_share_the_list_that_they_are_given(fleet):
    items = [text(number)[:40_000] for number in range(12)]
    inner = {f"inner/{path}": content for path, content in graph_files({"reader": []}).items()}
    each = {"agent": "", "subworkflow": "inner", "fan_out": {"enabled": True, "source_field": "docs"}}
    result = fleet.run(graph_files({"each": each}, files=inner), state={"docs": items})
    [child, *_] = [child for step in result.steps for child in step.child_runs]
    assert (result.status, fleet.client.get(child).status().state["docs"]) == ("complete", items)
    stored = sum(map(len, fleet.server.redis.hvals(f"awp:blobs:{result.run_id}")))
    # Each item is in the list, and once more in the form in which a prompt quotes it.
    assert stored < 3 * len(json.dumps(items))
