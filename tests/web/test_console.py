"""The routes from which the console draws a run and a step."""

import pytest

from awp_celery.runlog.events import Event, Kind
from awp_celery.testing import Answer
from awp_celery.web.story import story
from tests.metered.support import calling_agent
from tests.support.fleet import wait_for_event
from tests.support.folders import NO_RETRIES, OK, QUICK_RETRY, graph_files
from tests.support.tools import by_agent, calling, with_tools

ADD = ("arithmetic.add", {"a": 1, "b": 2})
PIN = "4711-0815"


@pytest.fixture
def read(service):
    def get(path, **query):
        reply = service.http.get(f"/page/runs{path}", params=query)
        assert reply.status_code == 200, reply.text
        return reply.json()

    return get


def entries(read, run_id, step="only", **query):
    return read(f"/{run_id}/step", step=step, **query)["story"]["items"]


def of_kind(told, kind):
    return [entry for entry in told if entry["kind"] == kind]


def test_a_step_tells_its_calls_and_its_wait_and_each_prompt_as_it_was_sent(fleet, read):
    fleet.model.script = calling(ADD, then=OK)
    approval = {"security": {"approval": {"tools": ["arithmetic.add"]}}}
    files = graph_files({"only": []}, agents={"only": with_tools()}, manifest=approval)
    handle = fleet.submit(files, model="priced")
    wait_for_event(handle, "step.waiting", reason="approval")
    handle.signal(handle.status().waiting[0].signal, {"approved": True, "reason": "Fine."})
    usage = handle.result(60).usage

    step = read(f"/{handle.run_id}/step", step="only")
    told = step["story"]["items"]
    assert [entry["kind"] for entry in told] == ["start", "model", "wait", "start", "tool", "model"]
    assert [entry["kind"] for entry in told if entry["replayed"]] == ["model"]
    assert (told[2]["data"]["reason"], told[2]["answer"]["payload"]["reason"]) == ("approval", "Fine.")
    assert told[4]["output"]["result"] == 3
    assert (step["totals"]["tokens"], step["totals"]["micro_usd"] / 1e6) == (usage.tokens, usage.cost_usd)
    for entry, traced in zip(of_kind(told, "model"), handle.trace(), strict=True):
        prompt = read(f"/{handle.run_id}/prompt", seq=entry["seq"])
        assert [each["content"] for each in prompt] == [each["content"] for each in traced["messages"]]
        assert entry["ending"]["usage"] == traced["usage"]


def test_a_librarys_call_and_the_codes_own_lines_are_told_too(fleet, read):
    fleet.model.script = "Hello there."
    run_id = fleet.run(calling_agent("print('About to ask'); answer = ask('Say hello.')")).run_id

    told = entries(read, run_id)
    [call], [log] = of_kind(told, "model"), of_kind(told, "log")
    assert [each["content"] for each in read(f"/{run_id}/prompt", seq=call["seq"])] == ["Say hello."]
    assert (call["ending"]["reply"]["content"], log["data"]["text"]) == ("Hello there.", "About to ask")


@pytest.mark.parametrize("rule", ["pin", "only.*"])
def test_no_reply_or_prompt_shows_a_private_value(fleet, read, rule):
    # The first reply is refused, so no event ever holds its value.
    replies = iter([Answer("The pin is 9999-0000."), {"pin": 471, "note": "Short.", "confidence": 0.9}])
    fleet.model.script = lambda call: next(replies)
    private = {"state": {"sharing": {"never_share": [rule]}}}
    run_id = fleet.run(graph_files({"only": []}, manifest=private, execution=QUICK_RETRY)).run_id

    calls = of_kind(entries(read, run_id), "model")
    texts = [call["ending"]["reply"]["content"] for call in calls]
    texts += [each["content"] for call in calls for each in read(f"/{run_id}/prompt", seq=call["seq"])]
    assert len(calls) == 2
    assert [text for text in texts if "9999-0000" in text or "471" in text] == []


def test_a_private_value_is_masked_in_a_prompt_and_in_a_tools_arguments(fleet, read):
    note = ("file_write", {"path": "output/note.md", "content": PIN})
    fleet.model.script = calling(note, then={"pin": PIN, "confidence": 0.9})
    private = {"state": {"sharing": {"never_share": ["pin"]}}}
    files = graph_files({"only": []}, agents={"only": with_tools("file.*")}, manifest=private)
    run_id = fleet.run(files, f"Keep {PIN}.").run_id

    told = entries(read, run_id)
    prompt = read(f"/{run_id}/prompt", seq=of_kind(told, "model")[-1]["seq"])
    assert "Keep [redacted]." in str(prompt)
    state = read(f"/{run_id}/state", step="only")
    assert "Keep [redacted]." in str(state)
    assert PIN not in str([told, prompt, state])


def test_steps_come_a_page_at_a_time_and_are_searched(fleet, read):
    fleet.model.script = by_agent(first=Answer("not JSON"))
    skipped = {f"step{number:03}": ["first"] for number in range(120)}
    nodes = {name: {"agent": "first", "depends_on": ["first"], "when": "false"} for name in skipped}
    run_id = fleet.run(graph_files({"first": [], **nodes}, execution=NO_RETRIES)).run_id

    def listed(**query):
        return [row["step"] for row in read(f"/{run_id}", **query)["steps"]["items"]]

    assert len(listed()) == 100
    assert listed() + listed(page=2) == ["first", *skipped]
    assert listed(page=9) == listed(page=2)
    assert listed(search="P11") == [f"step11{digit}" for digit in range(10)]
    assert listed(status="failed") == ["first"]
    assert read(f"/{run_id}", page=2)["telling"]["step"] == "first"


def test_runs_are_searched_by_id_workflow_and_tenant(fleet, read):
    for run_id, tenant in (("Invoice-1.a", "northwind"), ("invoice-1xa", None)):
        fleet.run(graph_files({"only": []}), run_id=run_id, tenant=tenant)

    def found(**query):
        return [run["run_id"] for run in read("", **query)["runs"]]

    assert found(search="INVOICE-1") == ["invoice-1xa", "Invoice-1.a"]
    assert found(search="1.a") == found(search="northw") == ["Invoice-1.a"]
    assert found(search="invoice-1", before="invoice-1xa") == ["Invoice-1.a"]
    assert found(search="invoice-1", status="failed") == []


def test_only_a_model_call_has_a_prompt(fleet, service):
    run_id = fleet.run(graph_files({"only": []})).run_id
    refusals = [service.http.get(f"/page/runs/{run_id}/prompt?seq={seq}") for seq in (1, 999)]
    assert [each.status_code for each in refusals] == [422, 422]


@pytest.mark.parametrize(("resumes", "replayed"), [(True, [True, False]), (False, [False, False])])
def test_an_answered_call_is_replayed_unless_the_retry_begins_afresh(resumes, replayed):
    happened = [
        (Kind.STEP_STARTED, {}),
        (Kind.MODEL_CALLED, {}),
        (Kind.MODEL_CALLED, {"error": "server_error"}),
        (Kind.STEP_RETRYING, {"resumes": resumes}),
        (Kind.STEP_STARTED, {}),
    ]
    events = [Event(seq, seq, kind, {"step": "a", **data}) for seq, (kind, data) in enumerate(happened, 1)]
    assert [entry.replayed for entry in story(events, "a") if entry.kind == "model"] == replayed
