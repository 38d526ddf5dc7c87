import json
import os

import pytest

from tests.support.fleet import statuses
from tests.support.folders import graph_files

CODE = """
import os, pathlib, sys, time

def build(path, text):
    pathlib.Path(path).write_text(text)
    print("built in", os.path.basename(os.getcwd()))
    print("careful", file=sys.stderr)
    return {"deliverable": path, "exit_code": 0}

def read(path):
    return pathlib.Path(path).read_text()

def environment():
    return dict(os.environ)

def hang():
    print("started")
    time.sleep(600)

def boom():
    raise ValueError("no luck")

def leave():
    sys.exit(7)

def give(**result):
    return result

def counted(tally, needs=None):
    with open(tally, "a") as file:
        file.write("x")
    return {"exit_code": int(bool(needs) and not os.path.exists(needs))}

def has_file(result):
    return os.path.isfile(result["deliverable"])

def never(result):
    return False

def dies(result):
    os._exit(3)
"""


def phase(name, function, *invariants, **keys):
    return {
        "id": name,
        "type": "deterministic",
        "callable": f"jobs:{function}",
        "invariants": [*invariants],
        **keys,
    }


def files(*phases, nodes=None, **options):
    return graph_files(nodes or {}, phases=list(phases), files={"jobs.py": CODE}, **options)


def test_phases_follow_the_graph_in_dependency_order_and_keep_their_files(fleet):
    report = "${output}/report.txt"
    build = phase(
        "build",
        "build",
        {"kind": "file_exists", "path": report},
        {"kind": "file_size_range", "path": "output/report.txt", "min_bytes": 10, "max_bytes": 10},
        {"kind": "regex_present", "path": report, "pattern": "is f.ne"},
        {"kind": "regex_absent", "path": report, "pattern": "TODO"},
        {"kind": "exit_code", "expected": 0},
        {"kind": "python_predicate", "module": "jobs", "function": "has_file"},
        args={"path": report, "text": "It is ${state.writer.answer}"},
    )
    reader = phase("again", "read", args={"path": "${build.deliverable}"}, depends_on=["build"])
    handle = fleet.submit(files(reader, build, nodes={"writer": []}))
    result = handle.result(120)
    built, again = result.state["_phases"]

    assert (result.status, [step.name for step in result.steps]) == ("complete", ["writer", "build", "again"])
    assert [each["ok"] for each in built["invariants"]] == [True] * 6
    assert built["callable_result"]["deliverable"] == "output/report.txt"
    assert again["callable_result"] == {"value": "It is fine"}
    assert "_phase_status" not in result.state
    assert json.loads(handle.read_file("output/phase_build/result.json")) == built
    assert handle.read_file("output/phase_build/stdout.log") == b"built in workspace\n"
    assert handle.read_file("output/phase_build/stderr.log") == b"careful\n"


def test_every_invariant_is_checked_and_the_first_broken_one_is_the_reason(fleet):
    broken = [
        {"kind": "file_exists", "path": "output/none"},
        {"kind": "file_size_range", "path": "output/a", "min_bytes": 0, "max_bytes": 3},
        {"kind": "regex_present", "path": "output/a", "pattern": "z"},
        {"kind": "regex_absent", "path": "output/none", "pattern": "z"},
        {"kind": "regex_absent", "path": "output/a", "pattern": "(a+)+$"},
        {"kind": "exit_code", "expected": 1},
        {"kind": "python_predicate", "module": "jobs", "function": "never"},
        {"kind": "python_predicate", "module": "jobs", "function": "dies"},
    ]
    args = {"path": "${output}/a", "text": "a" * 60 + "!"}
    result = fleet.run(files(phase("build", "build", *broken, args=args, timeout_s=3)))
    (entry,) = result.state["_phases"]

    assert (result.status, result.reason) == ("partial", "invariant_file_exists_violated")
    assert (entry["status"], result.state["_phase_status"]) == ("partial", "partial")
    assert [each["ok"] for each in entry["invariants"]] == [False] * len(broken)
    assert "did not finish" in entry["invariants"][4]["detail"]


def test_a_phase_that_fails_or_is_late_does_not_stop_the_next(fleet):
    result = fleet.run(
        files(
            phase("late", "hang", timeout_s=1),
            phase("walled", "hang", max_wall_time_s=1),
            phase("raises", "boom"),
            phase("exits", "leave"),
            phase("absent", "nothing"),
            phase("fine", "give"),
        )
    )
    entries = {entry["phase_id"]: entry for entry in result.state["_phases"]}

    assert (result.status, result.state["_phase_status"]) == ("partial", "failed")
    assert statuses(result) == {
        "late": "deterministic_timeout",
        "walled": "phase_timeout",
        **dict.fromkeys(["raises", "exits", "absent"], "deterministic_failure"),
        "fine": "complete",
    }
    assert entries["raises"]["reason"].startswith("deterministic_failure: ValueError: no luck")
    assert "Traceback" in entries["raises"]["stderr"]
    assert entries["exits"]["returncode"] == 7


@pytest.mark.parametrize(
    "only", [phase("only", "give", args={"exit_code": 2}), {"id": "only", "type": "hybrid"}]
)
def test_a_run_in_which_nothing_succeeded_has_failed(fleet, only):
    assert fleet.run(files(only)).status == "failed"


def test_a_phase_gets_defaults_and_no_secrets(fleet):
    env = {
        "required": ["REGION", "NOT_SET_ANYWHERE"],
        "defaults": {"REGION": "north", "PORT": 80, "MY_TOKEN": "t"},
    }
    about = {"name": "test-flow", "version": "1.0.0", "description": "A test.", "env": env}
    result = fleet.run(files(phase("look", "environment"), manifest={"workflow": about}))
    seen = result.state["_phases"][0]["callable_result"]

    assert (seen["REGION"], seen["PORT"]) == ("north", "80")
    assert not {"MY_TOKEN", "LLM_API_KEY", "AWP_REDIS_URL"} & seen.keys()
    assert [warning.split(",")[0] for warning in result.warnings] == ["NOT_SET_ANYWHERE"]


def test_retry_redoes_unfinished_phases_and_those_that_name_them(fleet, tmp_path):
    def counted(name, needs=None, **keys):
        return phase(name, "counted", args={"tally": str(tmp_path / name), "needs": needs}, **keys)

    phases = counted("good"), counted("bad", str(tmp_path / "ready")), counted("after", depends_on=["bad"])
    handle = fleet.submit(files(*phases, counted("apart"), nodes={"writer": []}))
    assert handle.result(120).status == "partial"
    (tmp_path / "ready").touch()
    result = handle.retry().result(120)

    assert (result.status, "_phase_status" in result.state, len(fleet.model.calls)) == ("complete", False, 1)
    assert [len((tmp_path / name).read_text()) for name in ("good", "bad", "after", "apart")] == [1, 2, 2, 1]


def test_an_aborted_graph_skips_its_phases(fleet):
    fleet.model.script = "not JSON"
    nodes = {"writer": {"on_failure": "abort"}}
    result = fleet.run(
        files(phase("late", "give"), nodes=nodes, execution={"error_handling": {"max_retries": 0}})
    )

    assert (result.status, result.steps[-1].status) == ("failed", "skipped")


def test_a_secret_masked_in_a_phases_output_is_announced(fleet):
    env = {"required": [{"name": "PATH", "sensitive": True}]}
    about = {"name": "test-flow", "version": "1.0.0", "description": "A test.", "env": env}
    result = fleet.run(
        files(phase("say", "give", args={"said": os.environ["PATH"]}), manifest={"workflow": about})
    )

    assert result.state["_phases"][0]["callable_result"] == {"said": "[redacted]"}
    assert sum("replaced by [redacted] in the output of" in each for each in result.warnings) == 1
