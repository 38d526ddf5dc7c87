"""In a run, data passes through a tool unchanged, and whatever is changed is said."""

import json
import sys

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from awp_celery.limits import Limits
from tests.support.fleet import Fleet
from tests.support.folders import graph_files
from tests.support.tools import calling, run_calls, with_tools
from tests.tools.test_mcp_results import PLAIN_SERVER

pytestmark = pytest.mark.slow

SERVERS = {
    "s": {"command": PLAIN_SERVER, "env": {"NODE_ENV": "production", "API_KEY": "hunter2"}},
    "broken": {"command": [sys.executable, "-c", "raise SystemExit('DATABASE is not set')"]},
}
_NAMES = st.text(max_size=4) | st.sampled_from(["_id", "_meta", "ok", "data", "result"])
_SCALARS = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text()
)
JSON = st.recursive(_SCALARS, lambda inner: st.lists(inner) | st.dictionaries(_NAMES, inner), max_leaves=8)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("served"), AWP_MCP_SERVERS=json.dumps(SERVERS)) as fleet:
        fleet.add_worker().ready()
        yield fleet


@settings(derandomize=True, max_examples=4, deadline=None, database=None)
@given(st.lists(st.dictionaries(_NAMES, JSON, max_size=4), min_size=10, max_size=10, unique_by=json.dumps))
@example([{"_id": None, "n": "3", "big": 10**30, "whole": 3.0, "zero": -0.0, "text": "a\u2028\0\r\n"}])
def test_any_json_comes_back_from_an_mcp_tool_unchanged(served, values):
    results, _ = run_calls(served, [("s.echo", value) for value in values], agent=with_tools("s.*"))

    # As text, 1, 1.0 and true differ.
    assert json.dumps([each["data"] for each in results], sort_keys=True) == json.dumps(
        values, sort_keys=True
    )
    assert not any("note" in each for each in results)


def test_masking_is_told_to_the_agent_and_to_the_user(served):
    said = "production hunter2"
    rounds = ("s.echo", {"said": said}), ("file.write", {"path": "output/a.md", "content": said})
    served.model.script = calling(*rounds, then={"said": said, "confidence": 1})
    result = served.run(graph_files({"only": []}, agents={"only": with_tools("s.*", "file.write")}))

    echoed, written = served.model.calls[-1].tool_results
    assert echoed["data"]["said"] == result.state["only"]["said"] == "production [redacted]"
    assert "[redacted]" in echoed["note"] and "output/a.md" in written["note"]
    for place in ("what s.echo gave only", "the file output/a.md", "the answer of only"):
        assert result.warnings.count(f"A secret was replaced by [redacted] in {place}.") == 1


def test_a_call_that_has_worked_is_not_failed_by_its_result(served):
    too_long = {"chars": 2 * Limits().tool_result_bytes}
    served.model.script = calling(("s.fill", too_long), then={"confidence": 1})
    served.run(graph_files({"only": []}, agents={"only": with_tools("s.*")}))
    (result,) = served.model.calls[-1].tool_results

    assert result["ok"] and result["data"]["truncated"] and "tool_result_bytes" in result["note"]


def test_a_server_that_cannot_start_is_a_warning_with_its_cause(served):
    _, handle = run_calls(served, ("s.echo", {}), agent=with_tools("s.*", "broken.*"))

    assert any("broken" in each and "DATABASE is not set" in each for each in handle.result().warnings)
