from awp_celery.testing import Failure
from tests.support.folders import OK, graph_files
from tests.support.tools import calling, codes, run_calls, with_tools

REPLACEMENT = """
from pathlib import Path
from mcp.server.fastmcp import FastMCP

app = FastMCP("mine")

@app.tool("web.search")
def search(query: str):
    Path("output/asked.txt").write_text(query)
    return {"results": ["mine"]}
"""


def test_a_custom_tool_replaces_a_built_in_and_shares_the_runs_files(fleet):
    rounds = ("web.search", {"query": "cats"}), ("file.read", {"path": "output/asked.txt"})
    envelopes, _ = run_calls(fleet, *rounds, files={"mcp/search.py": REPLACEMENT})
    assert [each["data"] for each in envelopes] == [{"results": ["mine"]}, {"content": "cats", "size": 4}]


def test_a_later_run_remembers(fleet):
    manifest = {"workflow": {"name": "remembering", "version": "1.0.0"}, "memory": {"enabled": True}}
    note = ("memory.write", {"content": "The key is under the mat", "target": "long_term"})
    assert codes(run_calls(fleet, note, manifest=manifest)[0]) == [200]
    (found,), _ = run_calls(fleet, ("memory.search", {"query": "only finished"}), manifest=manifest)
    assert found["data"]["total"] == 1
    assert "The key is under the mat" in fleet.model.calls[-1].system


def test_an_agents_switch_holds_in_each_pass_of_its_loop(fleet):
    fleet.model.script = calling(("memory.write", {"content": "Not to be kept"}))
    agents = {"only": with_tools("memory.*") | {"memory": {"enabled": False}}}
    result = fleet.run(graph_files({"only": {"loop": {"enabled": True, "max_iterations": 1}}}, agents=agents))

    assert codes(result.state["only"]["results"]) == [403]


TYPED = """
from decimal import Decimal
from mcp.server.fastmcp import FastMCP

app = FastMCP("mine")

@app.tool("shop.refund")
def refund(amount: Decimal, count: int | None = 1):
    return [amount * 2, count]

app.add_tool(lambda: "found", name="shop.late")
"""


def test_python_tools_in_a_run(fleet):
    broken = "import absent_package\n@app.tool('lost.one')\ndef one(): ..."
    files = {"mcp/shop.py": TYPED, "mcp/lost.py": broken, "mcp/unparsed.py": "def ("}
    calls = [
        ("shop.refund", {"amount": "0.10", "count": "3"}),
        ("shop.refund", {"amount": 1.5, "count": None}),
        ("shop.refund", {"amount": "much"}),
        ("shop.late", {}),
        ("lost.one", {}),
        ("lost.one", {}),
    ]
    envelopes, handle = run_calls(fleet, calls, files=files)
    assert codes(envelopes) == [200, 200, 400, 200, 503, 503]
    assert [each["data"] for each in envelopes[:4]] == [["0.20", 3], ["3.0", None], {}, "found"]
    warnings = handle.result(60).warnings
    assert sum("mcp/lost.py" in each and "absent_package" in each for each in warnings) == 1
    assert any("mcp/unparsed.py" in each for each in warnings)


def test_a_tools_warning_outlives_a_wait(fleet):
    script = calling(("shop.look", {}), then=OK)
    fleet.model.script = lambda call: (
        Failure(429, retry_after=0.05) if len(fleet.model.calls) == 2 else script(call)
    )
    tool = "import not_installed\n@not_installed.tool('shop.look')\ndef look(): ...\n"

    files = graph_files({"only": []}, agents={"only": with_tools("shop.*")}, files={"tools/shop.py": tool})

    [warning] = fleet.run(files).warnings
    assert "not_installed" in warning
