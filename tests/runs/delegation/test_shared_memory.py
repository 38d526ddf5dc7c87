"""The board, digests, stored skills, the curator and traces, on real workers."""

import json
import threading

import pytest

from awp_celery.engine.delegation.memory.digests import sha_of
from awp_celery.testing import Answer, Failure
from tests.support.fleet import Fleet
from tests.support.folders import asker, complete, delegate, loop_files, managed, turn_of
from tests.support.tools import DOUBLER, by_agent, calling, codes

SURE = {"confidence": 0.99}


def files(**keys):
    return loop_files(validation={"llm": {"enabled": False}}, **keys)


def prompts(fleet, who="manager"):
    return [call.text for call in fleet.model.calls if asker(call) == who]


def report(result):
    return result.state["delegation_loop"]["curation_report"]


def test_running_siblings_read_each_others_posts(fleet):
    both_posted = threading.Barrier(2, timeout=30)

    def worker(call):
        if len(call.tool_results) == 1:
            both_posted.wait()
        post = ("board.post", {"topic": "found", "payload": {"by": asker(call)}})
        return calling(post, ("board.read", {"topic": "found"}))(call)

    fleet.model.script = managed(delegate("a", "b"), complete(), worker=worker)
    state = fleet.run(files()).state

    for name in "ab":
        posted, read = (each["data"] for each in state[name]["results"])
        assert {each["payload"]["by"] for each in read["entries"]} == {"a", "b"}
        assert [each["worker_id"] for each in read["entries"] if each["id"] == posted["entry_id"]] == [name]
    assert '- found from a: {"by": "a"}' in prompts(fleet)[1]


def test_the_board_is_read_in_pages_and_bad_calls_are_explained(fleet):
    posts = [("board.post", {"topic": "n", "payload": {"n": number}}) for number in range(52)]
    bad = [
        ("board.post", {"topic": "auto:worker_result:b"}),
        ("board.post", {"topic": "big", "payload": {"text": "x" * 17_000}}),
        ("board.read", {"since": "yesterday"}),
        ("digest.fetch", {"sha": "abc"}),
    ]

    def worker(call):
        page = (
            call.tool_results[52]["data"]["entries"] if len(call.tool_results) > 52 else [{"id": "", "ts": 0}]
        )
        rest = [("board.read", {"since": page[-1][field]}) for field in ("id", "ts")]
        return calling([*posts, ("board.read", {})], [*rest, *bad])(call)

    fleet.model.script = managed(delegate("a"), complete(), worker=worker)
    first, by_id, by_time, *refused = fleet.run(files()).state["a"]["results"][52:]

    assert len(first["data"]["entries"]) == 50 and first["data"]["more"]
    assert [each["payload"]["n"] for each in by_id["data"]["entries"]] == [50, 51]
    assert by_time == by_id and "more" not in by_id["data"]
    assert codes(refused) == [400, 413, 400, 404]


def test_two_runs_at_once_share_no_board_digest_or_file_and_a_later_run_is_primed(fleet):
    in_step, handles = threading.Barrier(2, timeout=30), {}

    def worker(call):
        own, other = ("red", "blue") if "Paint it red" in call.prompt else ("blue", "red")
        if asker(call) == "writer":
            write = ("file.write", {"path": f"output/{own}.txt", "content": own})
            found = {"summary": f"{own} dries fast", **SURE}
            return calling([("board.post", {"topic": own}), write], then=found)(call)
        if asker(call) == "broken":
            return Failure(400, "no such brush")
        in_step.wait()
        shas = [
            next(event.data["sha"] for event in handles[name].events() if event.kind == "digest.made")
            for name in (own, other)
        ]
        fetches = [("digest.fetch", {"sha": sha[:12]}) for sha in shas]
        return calling([("board.read", {}), *fetches, ("file.read", {"path": f"output/{other}.txt"})])(call)

    fleet.model.script = managed(delegate("writer"), delegate("reader", "broken"), complete(), worker=worker)
    for colour in ("red", "blue"):
        handles[colour] = fleet.submit(files(), f"Paint it {colour}")
    results = {colour: handle.result(120) for colour, handle in handles.items()}

    for colour, result in results.items():
        board, digest, *others = result.state["reader"]["results"]
        assert [each["topic"] for each in board["data"]["entries"]] == [colour, "auto:worker_result:writer"]
        assert digest["data"]["digest"]["key_facts"] == [f"{colour} dries fast"]
        assert sha_of(digest["data"]["digest"])[:12] in "".join(prompts(fleet))
        assert codes(others) == [404, 404] and result.files == (f"output/{colour}.txt",)
        assert report(result)["facts_added"] == 1
    assert sorted(report(result)["antipatterns_added"] for result in results.values()) == [0, 1]
    assert "PRIOR RUN MEMORY" not in "".join(prompts(fleet))

    fleet.model.calls.clear()
    fleet.model.script = managed(delegate("a"), complete(), worker=SURE)
    fleet.run(files())
    fleet.run(files(auto_curation_enabled=False))
    first, *later = prompts(fleet)
    primed = first.partition("## Original Task")[2].partition("## Budget Status")[0]
    assert all(text in primed for text in ("PRIOR RUN MEMORY", "red dries", "blue dries", "named broken"))
    assert "PRIOR RUN MEMORY" not in "".join([*later, *prompts(fleet, "a")])


@pytest.mark.needs("sandbox")
def test_skills_and_tools_made_in_one_round_serve_the_next(fleet):
    learnt = "# Date Formats\n" + "Write every date as ISO says. " * 6
    maker = {"skills_created": [learnt], "tools_created": [DOUBLER], **SURE}
    fleet.model.script = managed(
        delegate("maker", skills=["# CSV Cleaning\nStrip each cell."]),
        delegate("user", skills=["csv_cleaning", "Date Formats"]),
        complete(),
        worker=by_agent(maker=maker, user=SURE),
    )
    result = fleet.run(files())

    told = prompts(fleet)[1]
    assert "csv_cleaning, date_formats" in told and "- dynamic.double(n): Doubles a number." in told
    [system] = [call.system for call in fleet.model.calls if asker(call) == "user"]
    assert "Strip each cell." in system and "as ISO says" in system
    assert report(result)["tools_added"] == 1

    fleet.model.script = complete()
    fleet.run(files())
    assert "dynamic.double(n)" in prompts(fleet)[-1] and "Stored Skills" not in prompts(fleet)[-1]


def test_a_submanager_has_its_own_board_and_its_digest_joins_the_tree(fleet):
    def script(call):
        if asker(call) == "deep":
            found = {"summary": "found below", **SURE}
            return calling(("board.post", {"topic": "below"}), then=found)(call)
        if "## Original Task\n\nDo the part named sub" in call.prompt:
            return managed(delegate("deep"), complete(answer="found below"))(call)
        reader = calling(("board.read", {}))
        return managed(delegate("sub", as_submanager=True), delegate("top"), complete(), worker=reader)(call)

    fleet.model.script = script
    result = fleet.run(files())

    [board] = result.state["top"]["results"]
    assert [each["topic"] for each in board["data"]["entries"]] == ["auto:worker_result:sub"]
    line = f"- {result.state['sub']['_digest_sha'][:12]} iter=1 facts=1 questions=0: Do the part named sub."
    assert f"## CHILDREN DIGESTS\n{line}" in prompts(fleet)[-1]
    assert "curation_report" not in result.state["sub"]["delegation_loop"]
    assert report(result)["facts_added"] == 1


def test_a_turn_that_resumes_keeps_the_memory_it_began_with(fleet):
    teacher = managed(delegate("a"), complete(), worker={"confidence": 0.1})

    def script(call):
        if "Teach" in call.prompt:
            return teacher(call)
        if len(fleet.model.calls) == 1:
            fleet.run(files(), "Teach")
            return Failure(429, "slow down", retry_after=0.01)
        return complete()

    fleet.model.script = script
    assert fleet.run(files(), "Learn").status == "complete"

    before, after = (text for text in prompts(fleet) if "Teach" not in text)
    assert before == after and fleet.server.redis.keys("awp:curated:*")


def test_a_trace_holds_every_call_with_each_message_stored_once(fleet):
    rounds = [("board.post", {"topic": f"round {number}"}) for number in range(6)]
    script = managed(delegate("a"), complete(), worker=calling(*rounds, then=SURE))
    fleet.model.script = lambda call: Failure(500, "hiccup") if len(fleet.model.calls) == 4 else script(call)
    handle = fleet.submit(files(trace_enabled=True))
    result, traced = handle.result(120), list(handle.trace())

    for call, sent in zip(traced, fleet.model.calls, strict=True):
        assert [each["content"] for each in call["messages"]] == [
            each["content"] or "" for each in sent.messages
        ]
        assert isinstance(call["latency_ms"], int)
    assert "hiccup" in traced[3]["error"] and json.loads(traced[-1]["reply"]["content"]) == complete()
    billed = [call["usage"] for call in traced if call["usage"]]
    assert sum(each["input"] + each["output"] for each in billed) == result.usage.tokens
    stored = [
        text
        for name in ("journal", "blobs")
        for text in fleet.server.redis.hvals(f"awp:{name}:{handle.run_id}")
    ]
    assert b"".join(stored).count(b"You are the worker a") == 1

    assert [
        json.loads(line) for line in fleet.command("trace", handle.run_id, "--json").stdout.splitlines()
    ] == traced
    assert 'board.post {"topic": "round 5"}' in fleet.command("trace", handle.run_id).stdout


def test_a_loop_is_traced_with_no_setting(fleet):
    fleet.model.script = complete()
    handle = fleet.submit(files())
    handle.result(120)

    (traced,) = handle.trace()
    assert traced["messages"] == fleet.model.calls[0].messages


def test_after_a_crash_nothing_is_posted_or_asked_twice_and_the_trace_is_whole_and_masked(tmp_path):
    secret = "sk-made-up-for-this-test"
    with Fleet(tmp_path, AWP_LEASE_SECONDS="1", LLM_API_KEY=secret) as fleet:
        victim, killed = fleet.add_worker(), threading.Event()
        post = ("board.post", {"topic": "once", "payload": {"key": secret}})

        def worker(call):
            if len(call.tool_results) == 2 and not killed.is_set():
                killed.set()
                victim.kill()
                fleet.add_worker()
                return Answer("never read")
            return calling(post, ("board.read", {}), ("board.read", {"topic": "once"}))(call)

        fleet.model.script = managed(delegate("a"), complete(), worker=worker)
        handle = fleet.submit(files(trace_enabled=True), f"Use {secret}")
        result, traced = handle.result(120), list(handle.trace())

        [entry] = result.state["a"]["results"][-1]["data"]["entries"]
        assert entry["payload"] == {"key": "[redacted]"}
        assert [len(call.tool_results) for call in fleet.model.calls if asker(call) == "a"] == [0, 1, 2, 2, 3]
        assert [turn_of(call) for call in fleet.model.calls if asker(call) == "manager"] == [1, 2]
        assert [len(call["messages"]) for call in traced] == [2, 2, 4, 6, 8, 2]
        assert "Use [redacted]" in json.dumps(traced) and secret not in json.dumps(traced)
