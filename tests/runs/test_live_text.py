import asyncio
import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

from awp_celery import AsyncClient
from awp_celery.testing import Answer, Disconnect, Drip
from tests.faults.support import Gate
from tests.runs.privacy.test_private_fields import FOUND, SECRET, contract
from tests.support.folders import OK, QUICK_RETRY, asker, graph_files
from tests.support.watching import standing, submit_watched

ONE = graph_files({"only": []})
FINE = json.dumps(OK)
ENDLESS = Answer("It begins like this", broken_by=Drip())


def read_until(stream, wanted):
    text = ""
    while wanted not in text:
        text += next(stream).text
    return text


def test_text_comes_by_step_from_a_run_and_its_children(fleet):
    inner = {f"inner/{name}": text for name, text in graph_files({"deep": []}).items()}
    nodes = {"first": [], "child": {"agent": "", "subworkflow": "inner", "depends_on": ["first"]}}
    handle, stream = submit_watched(fleet, graph_files(nodes, files=inner), Answer(OK, pace=0.03))
    seen = list(stream)

    assert standing(seen) == [("first", FINE), ("deep", FINE)]
    assert [seen[0].run_id, seen[-1].run_id] == [handle.run_id, *handle.status().steps[1].child_runs]
    assert list(handle.stream()) == []
    handle.delete()
    assert fleet.server.redis.keys(f"*{handle.run_id}*") == []


def test_the_watcher_of_a_child_run_sees_nothing_of_the_rest(fleet):
    inner = {f"inner/{name}": text for name, text in graph_files({"deep": []}).items()}
    fleet.model.script = gate = Gate()
    handle = fleet.submit(
        graph_files({"beside": [], "child": {"agent": "", "subworkflow": "inner"}}, files=inner)
    )
    gate.wait_for(2)
    [child] = [child for step in handle.status().steps for child in step.child_runs]
    stream = fleet.client.get(child).stream()
    gate.open()

    assert standing(stream) == [("deep", FINE)]


def test_each_late_watcher_gets_the_call_from_its_start_and_a_cancel_drops_it(fleet):
    fleet.model.script = ENDLESS
    handle = fleet.submit(ONE)
    fleet.model.wait_for(1, timeout=60)
    streams = []
    for _ in range(2):
        streams.append(handle.stream())
        assert read_until(streams[-1], "like") in ENDLESS.content
    handle.cancel()

    assert [[news.kind for news in stream if news.kind != "text"] for stream in streams] == [["restart"]] * 2


def test_a_try_that_breaks_off_is_dropped(fleet):
    answers = iter([Answer("Not to be kept", pace=0.1, broken_by=Disconnect()), OK])
    _, stream = submit_watched(fleet, ONE, lambda call: next(answers))

    assert standing(stream) == [("only", FINE)]


def test_an_attempt_that_starts_over_drops_the_calls_of_the_one_before(fleet):
    files = graph_files({"only": []}, execution=QUICK_RETRY)

    def script(call):
        handle = fleet.client.get(fleet.client.runs(1)[0].run_id)
        return OK if any(event.kind == "step.retrying" for event in handle.events()) else "No JSON here."

    _, stream = submit_watched(fleet, files, script)
    seen = list(stream)

    assert "No JSON here." in "".join(news.text for news in seen)
    assert standing(seen) == [("only", FINE)]


def test_nothing_is_stored_for_a_run_that_nobody_watches(fleet):
    fleet.model.script = Answer(OK, pace=0.2)
    result = fleet.run(ONE)

    assert result.status == "complete"
    assert not fleet.server.redis.exists(f"awp:live:{result.run_id}", f"awp:watch:{result.run_id}")


def test_a_watcher_that_never_reads_holds_nothing_up_and_leaves_only_what_expires(fleet):
    handle, stream = submit_watched(fleet, ONE, OK)

    assert handle.result(60).status == "complete"
    assert all(fleet.server.redis.pttl(f"awp:{name}:{handle.run_id}") > 0 for name in ("live", "watch"))
    assert standing(stream) == [("only", FINE)]


def test_a_call_does_not_fail_when_its_text_cannot_be_stored(fleet):
    fleet.model.script = gate = Gate(answer=Answer(OK, pace=0.03))
    handle = fleet.submit(ONE)
    handle.stream()
    fleet.server.redis.set(f"awp:live:{handle.run_id}", "not a stream")
    gate.open()

    assert (handle.result(60).status, len(fleet.model.calls)) == ("complete", 1)


def test_a_step_with_a_private_field_is_silent_and_the_others_do_not_repeat_it(fleet):
    files = graph_files({"intake": [], "reader": ["intake"]}, agents={"intake": contract(sensitive=True)})
    answers = {"intake": FOUND, "reader": {**OK, "answer": f"I found {SECRET} in a file"}}
    _, stream = submit_watched(fleet, files, lambda call: answers[asker(call)])

    assert standing(stream) == [("reader", json.dumps(answers["reader"]).replace(SECRET, "[redacted]"))]


def test_a_step_that_is_given_a_private_value_under_another_name_is_silent(fleet):
    files = graph_files({"intake": [], "reader": ["intake"]}, agents={"intake": contract(sensitive=True)})
    handle, stream = submit_watched(fleet, files, {**FOUND, "answer": f"It is {SECRET}."})

    assert (list(stream), handle.status().status) == ([], "complete")


def test_a_rule_that_names_no_node_silences_every_step(fleet):
    files = graph_files({"only": []}, manifest={"state": {"sharing": {"never_share": ["ssn"]}}})
    handle, stream = submit_watched(fleet, files, FOUND)

    assert (list(stream), handle.status().status) == ([], "complete")


def test_the_async_form(fleet):
    fleet.model.script = ENDLESS

    async def watch():
        async with AsyncClient(fleet.server.url) as client:
            handle = await client.submit(fleet.write(ONE), "Write")
            kinds = []
            async for news in handle.stream():
                kinds.append(news.kind)
                await handle.cancel()
            return kinds

    kinds = asyncio.run(watch())
    assert (kinds[0], kinds[-1]) == ("text", "restart")


def test_run_shows_text_on_a_terminal_with_control_characters_as_escapes(fleet, tmp_path):
    fleet.model.script = Answer("[bold]cedar \x1b]0;title\x07 pine and more", broken_by=Drip())
    ours, theirs = pty.openpty()
    env = {**os.environ, "AWP_REDIS_URL": fleet.server.url, "TERM": "xterm", "COLUMNS": "80"}
    words = [sys.executable, "-m", "awp_celery", "run", fleet.write(ONE), "-t", "Write", "--id", "on-a-tty"]
    with subprocess.Popen(words, env=env, cwd=tmp_path, stdout=subprocess.PIPE, stderr=theirs) as process:
        os.close(theirs)
        screen = b""
        while b"pine" not in screen:
            screen += os.read(ours, 65536)
        fleet.client.get("on-a-tty").cancel()
        with suppress(OSError):  # This is how a terminal ends.
            while chunk := os.read(ours, 65536):
                screen += chunk
        os.close(ours)
        printed = process.stdout.read()

    assert rb"[bold]cedar \u001b]0;title\u0007 pine" in screen
    assert (b"\x1b]0;" in screen, b"Traceback" in screen, b"cedar" in printed) == (False, False, False)


def test_run_does_not_watch_without_a_terminal(fleet, tmp_path):
    done = fleet.command("run", fleet.write(ONE), "-t", "Write", "--id", "in-a-pipe", cwd=tmp_path)

    assert (done.returncode, "fine" in done.stderr) == (0, False)
    assert not fleet.server.redis.exists("awp:watch:in-a-pipe")
