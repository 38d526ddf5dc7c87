import threading

import pytest

from tests.support.folders import OK, asker, complete, delegate, graph_files, loop_files, managed
from tests.support.tools import by_agent, calling, codes, with_tools

DOUBLE = {
    "name": "made.double",
    "description": "Doubles a number.",
    "parameters": {"type": "object", "properties": {"n": {"type": "number"}}, "required": ["n"]},
    "code": "def handler(*, n):\n    return {'ok': True, 'status': 200, 'data': {'twice': n * 2}, 'error': None}",
}
USE = ("made.double", {"n": 21})


def making(*specs):
    return {"tools_created": list(specs), "confidence": 0.99}


def workflow(nodes, name="generates", max_tools=10, **dynamic):
    maker = {
        "enabled": True,
        "tool_creation": True,
        "tool_creation_namespace": "made",
        "max_tools": max_tools,
    }
    agents = {node: with_tools("made.*", codemode=None if node == "user" else maker) for node in nodes}
    manifest = {
        "workflow": {"name": name, "version": "1.0.0", "description": "Makes tools."},
        "dynamic_tools": {"enabled": True, "allowed_namespaces": ["made"], **dynamic},
    }
    return graph_files(nodes, agents=agents, manifest=manifest)


@pytest.mark.needs("sandbox")
def test_a_tool_made_by_one_agent_serves_the_next_and_ends_with_the_run(fleet):
    fleet.model.script = by_agent(maker=making(DOUBLE), user=calling(USE))
    result = fleet.run(workflow({"maker": [], "user": ["maker"]}))

    assert result.state["maker"]["tools_registered"][0]["registered"]
    assert result.state["user"]["results"][0]["data"] == {"twice": 42}
    assert fleet.model.calls[1].tools == ["made_double"]
    assert codes(fleet.run(workflow({"user": []})).state["user"]["results"]) == [404]


@pytest.mark.needs("sandbox")
def test_a_persisted_tool_serves_a_later_run(fleet):
    fleet.model.script = by_agent(maker=making(DOUBLE), user=calling(USE))
    fleet.run(workflow({"maker": []}, "keeps-tools", persist=True))
    again = fleet.run(workflow({"maker": [], "user": []}, "keeps-tools", persist=True))

    assert again.state["user"]["results"][0]["data"] == {"twice": 42}
    assert again.state["maker"]["tools_registered"][0]["cache_hit"]


@pytest.mark.needs("sandbox")
def test_a_race_gives_one_tool_and_one_refusal(fleet):
    together = threading.Barrier(2, timeout=30)

    def script(call):
        together.wait()
        return making({**DOUBLE, "code": f"{DOUBLE['code']}  # by {asker(call)}"})

    fleet.model.script = script
    state = fleet.run(workflow({"left": [], "right": []})).state
    lost, won = sorted(
        (state[name]["tools_registered"][0] for name in ("left", "right")),
        key=lambda each: each["registered"],
    )

    assert (won["registered"], lost["registered"], lost["repair_attempts"]) == (True, False, 0)
    assert "already exists" in lost["error"]


@pytest.mark.needs("sandbox")
@pytest.mark.parametrize(
    ("change", "category"),
    [
        ({"code": "def handler(n):\n    return n"}, "validation"),
        ({"code": "def handler(*, n):\n    return eval('n')"}, "validation"),
        ({"code": "def handler(*, n):\n    return n.__class__.__subclasses__()"}, "validation"),
        ({"code": "def handler(*, n:"}, "validation"),
        ({"code": "import os\ndef handler(*, n):\n    return n"}, "import"),
        ({"code": "from urllib import request\ndef handler(*, n):\n    return n"}, "import"),
        ({"code": "def handler(**given):\n    return given['m']"}, "schema_mismatch"),
        ({"code": "def handler(*, n):\n    return 1 / n"}, "dry_run"),
    ],
)
def test_a_faulty_tool_is_repaired_by_its_maker(fleet, change, category):
    fleet.model.script = [making(DOUBLE | change), {**DOUBLE, "name": "made.renamed"}]
    result = fleet.run(workflow({"maker": []})).state["maker"]

    assert (
        result["tools_registered"][0].items()
        >= {"name": "made.double", "repaired": True, "repair_attempts": 1}.items()
    )
    (failure,) = [
        name for name, count in result["_tool_generation"].items() if count and name.startswith(category)
    ]
    assert failure in ("validation_failures", "import_failures", "schema_mismatches", "dry_run_failures")


def test_repairs_run_out(fleet):
    broken = {**DOUBLE, "code": "pass"}
    fleet.model.script = [making(broken), broken, broken]
    (report,) = fleet.run(workflow({"maker": []})).state["maker"]["tools_registered"]

    assert (report["registered"], report["category"], report["repair_attempts"]) == (False, "validation", 2)


@pytest.mark.needs("sandbox")
def test_policy_is_not_repaired(fleet):
    changes = [{"name": "file.read"}, {"required_secrets": ["LLM_API_KEY"]}, {}, {"name": "made.second"}]
    fleet.model.script = [making(*(DOUBLE | change for change in changes))]
    reports = fleet.run(workflow({"maker": []}, max_tools=1)).state["maker"]["tools_registered"]

    assert [report["category"] for report in reports] == ["policy", "policy", None, "policy"]


@pytest.mark.needs("sandbox")
def test_code_makes_lists_and_removes_tools_through_the_sdk(fleet):
    block = (
        f"async def main(sdk):\n    await sdk.tools.create(**{DOUBLE!r})\n"
        "    listed = await sdk.tools.list('made')\n"
        "    used = await sdk.made.double(n=4)\n"
        "    removed = await sdk.tools.remove('made.double')\n"
        "    return [listed['data']['count'], used['data'], removed['ok']]\n"
    )
    fleet.model.script = calling(("code.execute", {"code": block}), USE)
    made, afterwards = fleet.run(workflow({"maker": []})).state["maker"]["results"]

    assert (made["data"]["result"], afterwards["status"]) == ([1, {"twice": 8}, True], 404)


@pytest.mark.needs("sandbox")
def test_code_that_three_workers_wrote_alike_becomes_a_tool(fleet):
    def worker(call):
        if asker(call) != "late":
            return calling(
                ("code.execute", {"code": f"print(len({asker(call)!r}) * 10)"}), then={**OK, "confidence": 1}
            )(call)
        (induced,) = [name for name in call.tools if name.startswith("dynamic_induced_")]
        return calling((induced, {"value_1": "four"}))(call)

    fleet.model.script = managed(delegate("a", "bb", "ccc"), delegate("late"), complete(), worker=worker)

    assert fleet.run(loop_files()).state["late"]["results"][0]["data"] == {"stdout": "40\n"}
