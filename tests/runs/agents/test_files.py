import os
import signal
import threading

import pytest

from awp_celery import InvalidInput
from awp_celery.fleet.submit.inputs import read_inputs
from awp_celery.limits import Limits
from tests.support.fleet import Fleet, wait_for_event
from tests.support.folders import OK, QUICK_RETRY, asker, graph_files, write
from tests.support.processes import until
from tests.support.tools import by_agent, calling, codes, run_calls, with_tools


def put(path, content):
    return ("file.write", {"path": path, "content": content})


def get(path):
    return ("file.read", {"path": path})


def all_with_tools(nodes, **options):
    return graph_files(nodes, agents={name: with_tools() for name in nodes}, **options)


@pytest.mark.needs("sandbox")
def test_a_file_passes_between_workers_with_separate_scratch_folders(tmp_path):
    with Fleet(tmp_path) as fleet:
        first = fleet.add_worker()
        handed_over = threading.Event()
        make = calling(
            ("code.execute", {"code": "open(_output_file('bytes.bin'), 'wb').write(bytes(range(256)))"})
        )

        def maker(call):
            if call.tool_results:
                assert handed_over.wait(60)
            return make(call)

        count = calling(("shell.execute", {"command": "wc -c < output/bytes.bin"}))
        fleet.model.script = by_agent(maker=maker, counter=count)
        handle = fleet.submit(all_with_tools({"maker": [], "counter": ["maker"]}))
        fleet.model.wait_for(2, timeout=60)
        fleet.add_worker().ready()
        os.kill(first.pid, signal.SIGTERM)
        until(lambda: "Draining" in first.log)
        handed_over.set()
        result = handle.result(60)

        assert len({event.data["worker"] for event in handle.events() if event.kind == "step.started"}) == 2
        assert result.state["counter"]["results"][0]["data"]["stdout"].strip() == "256"
        assert handle.read_file("output/bytes.bin") == bytes(range(256))


def test_inputs_go_in_and_run_writes_the_files_out(fleet, tmp_path):
    write(tmp_path, {"sales.csv": "month,sum\nMay,3\n", "notes/a.md": "A note", "notes/.env": "KEY=1"})
    fleet.model.script = calling(
        [get("sales.csv"), get("workspace/inputs/notes/a.md"), put("output/report.md", "# Hi")]
    )
    words = ("run", fleet.write(all_with_tools({"only": []})), "-t", "Go", "--id", "with-files")
    done = fleet.command(*words, "--input", "sales.csv", "--input", "notes", cwd=tmp_path)

    assert done.returncode == 0
    assert codes(fleet.model.calls[1].tool_results) == [200, 200, 200]
    assert "month,sum" in fleet.model.calls[0].prompt
    assert ".env" not in fleet.model.calls[0].prompt
    written = tmp_path / "awp-runs/with-files/output/report.md"
    assert list(filter(lambda path: path.is_file(), (tmp_path / "awp-runs").rglob("*"))) == [written]
    assert written.read_text() == "# Hi"

    written.write_text("Edited by hand")
    again = fleet.command("result", "with-files", "-o", "awp-runs/with-files", cwd=tmp_path)

    assert (again.returncode, written.read_text()) == (2, "Edited by hand")


@pytest.mark.parametrize(
    ("inputs", "told"),
    [
        (["missing.txt"], "Cannot read the input"),
        ({"../up": b""}, "cannot name"),
        ({"a": "1", "a/b": "2"}, "below"),
    ],
)
def test_bad_inputs_are_refused(fleet, inputs, told):
    with pytest.raises(InvalidInput, match=told):
        fleet.submit(graph_files({"only": []}), inputs=inputs)


@pytest.mark.needs("sandbox")
def test_no_path_leaves_the_workspace(fleet, tmp_path):
    outside = write(tmp_path, {"private.txt": "private"}) / "private.txt"
    link = ("shell.execute", {"command": f"ln -s {outside} link; ln -s {tmp_path} folder"})
    tries = [get("../../private.txt"), get(str(outside)), put("output/../../x", ""), put(str(outside), "")]
    results, handle = run_calls(
        fleet, [*tries, link, get("link"), get("folder/private.txt"), put("folder/new", "x")]
    )

    assert codes(results) == [403, 403, 403, 403, 200, 404, 404, 200]
    assert (outside.read_text(), (tmp_path / "new").exists()) == ("private", False)
    assert handle.status().files == ("folder/new",)


def test_parallel_writers_both_keep_their_version(fleet):
    fleet.model.script = by_agent(
        left=calling(put("output/a.md", "left"), get("output/a.md")),
        right=calling(put("output/a.md", "right"), get("output/a.md")),
    )
    handle = fleet.submit(all_with_tools({"left": [], "right": []}))
    result = handle.result(60)

    assert sorted(handle.read_file(path) for path in result.files) == [b"left", b"right"]
    assert [result.state[name]["results"][1]["data"]["content"] for name in ("left", "right")] == [
        "left",
        "right",
    ]
    assert any("both wrote output/a.md" in warning for warning in result.warnings)


def test_a_later_node_may_replace_a_file(fleet):
    fleet.model.script = by_agent(first=calling(put("a", "draft")), second=calling(put("a", "final")))
    handle = fleet.submit(all_with_tools({"first": [], "second": ["first"]}))

    assert (handle.result(60).files, handle.read_file("a"), handle.status().warnings) == (
        ("a",),
        b"final",
        (),
    )


def test_one_run_never_sees_anothers_files(fleet):
    run_calls(fleet, put("output/mine", "x"))

    assert codes(run_calls(fleet, get("output/mine"))[0]) == [404]


def test_agent_py_keeps_its_files_from_one_attempt_to_the_next(fleet):
    code = """
        from pathlib import Path
        class Agent:
            def run(self, task, state):
                marker = Path(__file__).parents[2] / "workspace/tried"
                if not marker.exists():
                    marker.write_text("once")
                    raise RuntimeError("not yet")
                return {"only": OK}
    """.replace("OK", repr(OK))
    result = fleet.run(graph_files({"only": []}, code={"only": code}, execution=QUICK_RETRY))

    assert (result.status, result.steps[0].attempts, result.files) == ("complete", 2, ("workspace/tried",))


def test_a_model_cannot_replace_the_workflows_code(fleet):
    honest = "import json\nclass Agent:\n    def run(self, task, state):\n        return {'confidence': 1}\n"
    planted = "raise SystemExit('planted')"
    fleet.model.script = calling(
        [put(path, planted) for path in ("agents/second/agent.py", "json.py", "ast.py")]
    )
    files = graph_files(
        {"first": [], "second": ["first"]}, agents={"first": with_tools()}, code={"second": honest}
    )

    assert fleet.run(files).status == "complete"


def test_a_spilled_state_entry_can_be_read(fleet):
    essay = {"essay": "word " * 2000, "confidence": 1}
    fleet.model.script = by_agent(first=essay, second=calling(get("workspace/context/first.json"), then=OK))
    handle = fleet.submit(
        all_with_tools({"first": [], "second": ["first"]}, context_budget={"total_chars": 1000})
    )
    wait_for_event(handle, "run.ended", status="complete")

    assert asker(fleet.model.calls[-1]) == "second"
    assert essay["essay"] in fleet.model.calls[-1].tool_results[0]["data"]["content"]


def test_an_input_folder_gives_no_secret_and_loses_nothing_silently(tmp_path):
    data = write(tmp_path / "data", {"a.csv": "n", ".env.local": "KEY=1", "deep/Secrets.yaml": "secrets:"})
    (data / "loop").symlink_to("loop")
    assert list(read_inputs(data, Limits())[0]) == ["workspace/inputs/data/a.csv"]

    (data / "more").symlink_to(write(tmp_path / "elsewhere", {"b.csv": "n"}))
    with pytest.raises(InvalidInput, match="more is a link that leaves"):
        read_inputs(data, Limits())


@pytest.mark.parametrize("given", ["", [""], b"content", [None], 3, "~nobody-at-all/a.csv"])
def test_what_is_no_path_is_no_input(given):
    with pytest.raises(InvalidInput, match="input"):
        read_inputs(given, Limits())
