"""Each cap, from each place that can set it, acts under each engine."""

import json

import pytest

from awp_celery import InvalidInput
from awp_celery.testing import Answer, Drip
from tests.faults.support import agent
from tests.support.fleet import statuses
from tests.support.folders import OK, asker, complete, delegate, graph_files, loop_files, managed
from tests.support.tools import calling, with_tools

NAMES = "abcd"
ADDING = calling(("arithmetic.add", {"a": 1, "b": 2}), then=Answer(OK, output_tokens=1000))
# By argument: its key in `run_budget`, a value that is too low, one that is enough, and what was used.
CAPS = {
    "max_tokens": ("max_total_tokens", 5000, 100_000, lambda model: model.billed_tokens),
    "max_cost_usd": (
        "max_cost_usd",
        7,
        200,
        lambda model: sum(call.input_tokens + 2 * call.output_tokens for call in model.calls) / 1000,
    ),
    "max_tool_calls": (
        "max_tool_calls",
        2,
        10,
        lambda model: sum(result["ok"] for call in model.calls for result in call.tool_results),
    ),
    "max_workers": ("max_agent_runs", 2, 10, lambda model: len({*map(asker, model.calls)} - {"manager"})),
}


def team(fleet, engine, run_budget=None, **loop):
    work = delegate(*NAMES, tools_allowed=["arithmetic.add"])
    fleet.model.script = managed(work, complete(), worker=ADDING)
    if engine == "loop":
        files = loop_files(**loop)
    else:
        files = graph_files(
            dict.fromkeys(NAMES, ()), agents=dict.fromkeys(NAMES, with_tools("arithmetic.add"))
        )
    if run_budget:  # `orchestration` is the manifest's last section.
        files["workflow.awp.yaml"] += f"  run_budget: {json.dumps(run_budget)}\n"
    return files


@pytest.mark.parametrize("source", ["run_budget", "submit"])
@pytest.mark.parametrize("name", CAPS)
def test_a_cap_holds_and_retry_raises_it(fleet, engine, name, source):
    key, low, enough, used = CAPS[name]
    files = team(fleet, engine, {key: low, "enabled_limits": [key]} if source == "run_budget" else None)
    handle = fleet.submit(files, model="priced", **({name: low} if source == "submit" else {}))
    result = handle.result(60)

    assert (result.reason, result.caps[name]) == ("budget_exhausted", low)
    assert 0 < used(fleet.model) <= low
    result = handle.retry(**{name: enough}).result(60)
    assert (result.status, result.caps[name]) == ("complete", enough)


@pytest.mark.parametrize("source", ["run_budget", "submit"])
def test_so_does_the_time_limit(fleet, engine, source):
    files = team(fleet, engine, {"max_wall_time": 0.5} if source == "run_budget" else None)
    fleet.model.script = Drip()
    result = fleet.run(files, **({"max_wall_time": 0.5} if source == "submit" else {}))

    assert (result.reason, result.caps["max_wall_time"]) == ("timeout", 0.5)


def test_the_lowest_written_cap_holds_and_a_default_gives_way(fleet):
    run_budget = {"max_total_tokens": 90_000, "max_tool_calls": 7, "max_wall_time": 7200}
    files = team(fleet, "loop", run_budget, budget={"max_total_tokens": 80_000, "max_tool_calls": 0})
    result = fleet.run(files, max_tokens=85_000, max_loops=200)

    assert result.caps == {
        "max_tokens": 80_000,
        "max_tool_calls": 7,
        "max_workers": 500,
        "max_loops": 200,
        "max_wall_time": 7200,
    }
    assert any(warning.startswith("max_tokens is 80000, as the workflow says") for warning in result.warnings)


def test_a_dollar_cap_given_at_submit_needs_a_price(fleet, engine):
    result = fleet.run(team(fleet, engine), max_cost_usd=1)

    assert (result.reason, fleet.model.calls) == ("no_price", [])


def test_the_default_dollar_cap_warns_of_a_childs_unpriced_model(fleet):
    inner = {f"inner/{path}": text for path, text in graph_files({"deep": []}).items()}
    nodes = {"inner": {"agent": "", "subworkflow": "inner"}}
    result = fleet.run(graph_files(nodes, files=inner, run_budget={"max_wall_time": 60}))

    assert result.status == "complete" and "no dollar cap holds" in result.warnings[0]


def test_a_new_model_is_counted_at_its_familys_highest_price(fleet):
    result = fleet.run(graph_files({"only": []}), model="claude-sonnet-9", max_cost_usd=1)
    (call,) = fleet.model.calls

    assert result.usage.cost_usd == pytest.approx((3 * call.input_tokens + 15 * call.output_tokens) / 1e6)
    assert "highest prices of claude-sonnet" in result.warnings[0]


@pytest.mark.parametrize(
    "caps", [{"max_tokens": 0}, {"max_cost_usd": float("nan")}, {"max_tokens": "9"}, {"max_loops": 3}]
)
def test_a_cap_that_cannot_act_is_refused(fleet, caps):
    with pytest.raises(InvalidInput, match=next(iter(caps))):
        fleet.submit(graph_files({"only": []}), **caps)


def test_the_command_line_sets_caps_and_shows_them(fleet):
    folder = fleet.write(graph_files({"only": []}))
    run_id = fleet.command(
        "submit", folder, "-t", "Go", "--max-tokens", 9000, "--max-wall-time", 90
    ).stdout.strip()

    assert "Caps: --max-tokens 9000, --max-wall-time 90" in fleet.command("status", run_id).stdout
    refused = fleet.command("run", folder, "-t", "Go", "--max-tokens", 5, "--json", cwd=folder.parent)
    assert json.loads(refused.stdout)["reason"] == "budget_exhausted"


def test_a_fork_on_edited_files_keeps_the_submitters_caps(fleet):
    handle = fleet.submit(graph_files({"a": [], "b": ["a"]}), max_tokens=9000)
    handle.result(60)
    edited = fleet.write(graph_files({"a": [], "b": ["a"], "c": ["b"]}))

    assert handle.fork("b", workflow=edited).result(60).caps == {"max_tokens": 9000}


def test_code_that_catches_a_caps_refusal_is_not_complete(fleet):
    lines = [
        "for number in range(6):",
        "    try: LLMClient().chat_text([{'role': 'user', 'content': str(number)}], max_tokens=200)",
        "    except Exception: pass",
        "return {'only': {'confidence': 1}}",
    ]
    fleet.model.script = Answer("fine", output_tokens=200)
    handle = fleet.submit(graph_files({"only": []}, code={"only": agent(*lines)}), max_tokens=700)
    result = handle.result(60)

    assert (result.status, statuses(result)) == ("partial", {"only": "budget_exhausted"})
    assert handle.retry(max_tokens=5000).result(60).status == "complete"
    assert [call.text for call in fleet.model.calls if call.output_tokens == 200] == list("012345")


@pytest.mark.needs("sandbox")
def test_a_code_block_that_ran_out_of_tool_calls_goes_on_after_retry(fleet):
    code = "async def execute(sdk): return [(await sdk.arithmetic.add(a=n, b=1))['status'] for n in range(3)]"
    fleet.model.script = calling(("code.execute", {"code": code}))
    agents = {"only": with_tools("code.execute", "arithmetic.add", codemode={"enabled": True})}
    handle = fleet.submit(graph_files({"only": []}, agents=agents), max_tool_calls=2)
    assert handle.result(60).state["only"]["results"][0]["data"]["result"] == [200, 429, 429]

    result = handle.retry(max_tool_calls=4).result(60)
    assert (result.status, result.state["only"]["results"][0]["data"]["result"]) == ("complete", [200] * 3)
