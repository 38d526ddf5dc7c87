"""What a workflow's code and its tools print, log and raise, and where a user finds it."""

import json

from tests.faults.support import agent
from tests.support.fleet import wait_for_event
from tests.support.folders import NO_RETRIES, OK, graph_files
from tests.support.tools import calling, with_tools

DONE = "return {'only': {'confidence': 1}}"
ASK = "LLMClient().chat_text([{'role': 'user', 'content': 'Hello'}])"
TOOL = """from fastmcp import FastMCP
import logging
app = FastMCP("shop")

@app.tool("shop.look")
def look(item: str):
    logging.getLogger("shop").info("looking for %s", item)
    return {"pen": 3}[item]
"""


def own(*lines, **keys):
    return graph_files({"only": []}, code={"only": agent(*lines)}, execution=NO_RETRIES, **keys)


def printed(handle):
    handle.result(60)
    return [
        (event.data["source"], event.data["text"])
        for event in handle.events()
        if event.kind == "step.printed"
    ]


def test_output_logs_and_the_traceback_are_kept_with_the_users_own_lines(fleet):
    files = own(
        "import logging, helper",
        "print('first')",
        "logging.getLogger('mine').info('second')",
        "helper.fail()",
    )
    handle = fleet.submit(files | {"agents/only/helper.py": "def fail():\n    raise ValueError('no luck')\n"})

    [(source, text)] = printed(handle)

    assert source == "agents/only/agent.py"
    assert text.startswith(
        'first\nINFO mine: second\nTraceback (most recent call last):\n  File "agents/only/agent.py"'
    )
    assert 'File "agents/only/helper.py", line 2, in fail' in text
    assert text.endswith("ValueError: no luck")
    events, trace, result = (fleet.command(name, handle.run_id) for name in ("events", "trace", "result"))
    assert all("INFO mine: second" in shown for shown in (events.stdout, trace.stdout, result.stderr))


def test_a_stop_at_a_cap_is_not_shown_as_a_traceback(fleet):
    handle = fleet.submit(own("print('asking')", ASK, DONE), max_tokens=5)

    assert "asking" in printed(handle)[0][1]
    shown = fleet.command("result", handle.run_id).stderr
    assert "budget_exhausted" in shown
    assert "printed" not in shown


def test_a_tools_records_and_traceback_are_kept_and_not_shown_to_the_model(fleet):
    fleet.model.script = calling(("shop.look", {"item": "pen"}), ("shop.look", {"item": "ink"}), then=OK)

    handle = fleet.submit(
        graph_files({"only": []}, agents={"only": with_tools("shop.*")}, files={"tools/shop.py": TOOL})
    )

    found, missed = printed(handle)
    assert found == ("shop.look", "INFO shop: looking for pen")
    assert 'File "tools/shop.py", line 8, in look' in missed[1]
    assert "looking for" not in fleet.model.calls[-1].text


def test_a_replay_does_not_print_again_and_what_came_before_a_wait_is_there(fleet):
    approval = {"security": {"approval": {"tools": ["arithmetic.add"]}}}
    add = "from awp.runtime import ToolRegistry; ToolRegistry().call('arithmetic.add', {'a': 1, 'b': 2})"
    files = own(
        "print('tick')",
        ASK,
        "print('tick')",
        add,
        "print('end')",
        DONE,
        manifest=approval,
        agents={"only": with_tools()},
    )
    handle = fleet.submit(files)

    waiting = wait_for_event(handle, "step.waiting", reason="approval")
    assert sum(event.kind == "step.printed" for event in handle.events()) == 2
    handle.signal(json.loads(waiting.data["details"])["signal"])

    assert [text for _, text in printed(handle)] == ["tick", "tick", "end"]
    assert len(list(handle.trace())) == 1


def test_a_flood_is_bounded_and_the_traceback_still_kept(fleet):
    handle = fleet.submit(
        own("for _ in range(8):", "    print('x' * 500_000)", f"    {ASK}", "raise KeyError('last')")
    )

    texts = [text for _, text in printed(handle)]

    assert sum(map(len, texts)) < 34_000
    assert "[... cut ...]" in texts[0] and "limits.printed_bytes" in texts[-2]
    assert texts[-1].endswith("KeyError: 'last'")


def test_a_secret_is_masked_though_it_is_printed_in_halves(fleet):
    key = fleet.model.env["LLM_API_KEY"]
    handle = fleet.submit(own(f"print('key', {key[:9]!r}, end='')", ASK, f"print({key[9:]!r})", DONE))

    assert [text for _, text in printed(handle)] == ["key [redacted]"]


def test_a_private_value_is_not_shown(fleet):
    output = {"contract": {"pin": {"type": "string", "sensitive": True}, "confidence": {"type": "number"}}}
    lines = ("print('the pin is 90210-7731')", "return {'only': {'pin': '90210-7731', 'confidence': 1}}")
    handle = fleet.submit(own(*lines, agents={"only": {"output": output}}))

    assert "the pin" not in str(printed(handle))
    assert "the pin is [redacted]" in fleet.command("trace", handle.run_id).stdout
