import json
import threading

import pytest

from awp_celery import Client, InvalidInput
from awp_celery.testing import Failure
from tests.support.folders import OK, asker, graph_files, write
from tests.support.processes import command
from tests.support.slow import slow

PAIR = {"first": [], "second": ["first"]}


def test_deploy_submit_and_read(fleet):
    release = threading.Event()
    fleet.model.script = lambda _: release.wait(60) and OK
    assert fleet.command("deploy", fleet.write(graph_files(PAIR))).stdout == "test-flow\n"
    submitted = fleet.command("submit", "test-flow", "--task", "Go", "--id", "cli-1", "--state", '{"n": 1}')
    assert (submitted.returncode, submitted.stdout) == (0, "cli-1\n")
    assert fleet.command("result", "cli-1").returncode == 4

    release.set()
    finished = fleet.command("result", "cli-1", "--wait", "60", "--json")
    result = json.loads(finished.stdout)

    assert finished.returncode == 0
    assert result["state"] == {"n": 1, "task": "Go", "first": OK, "second": OK}
    assert result["usage"] == {"tokens": fleet.model.billed_tokens, "estimated_tokens": 0, "cost_usd": None}
    assert (
        result["steps"][0].items()
        >= {"name": "first", "status": "complete", "reason": None, "attempts": 1}.items()
    )
    assert "second  complete" in fleet.command("status", "cli-1").stdout
    assert "run.ended" in fleet.command("events", "cli-1", "--follow").stdout.splitlines()[-1]
    assert json.loads(fleet.command("runs", "--json").stdout)[0]["run_id"] == "cli-1"


@pytest.mark.parametrize(("failing", "code"), [((), 0), (("second",), 3), (("first", "second"), 1)])
def test_the_exit_code_follows_the_status(fleet, failing, code):
    fleet.model.script = lambda call: Failure(400, "refused") if asker(call) in failing else OK
    done = fleet.command("run", fleet.write(graph_files(PAIR)), "-t", "Go")

    assert done.returncode == code
    assert "--- first ---" in done.stdout
    assert "second" in done.stderr


def test_model_text_cannot_drive_the_terminal(fleet):
    fleet.model.script = lambda call: (
        {"said": "\x1b[2J\x9b", "confidence": 1}
        if asker(call) == "first"
        else Failure(400, "\x1b]0;x\x07 [bold]")
    )
    done = fleet.command("run", fleet.write(graph_files(PAIR)), "-t", "Go", "--json")

    assert not {"\x1b", "\x9b", "\x07"} & set(done.stdout + done.stderr)
    assert json.loads(done.stdout)["state"]["first"]["said"] == "\x1b[2J\x9b"


@pytest.mark.parametrize("words", [("run", "-t", "Go"), ("submit", "-t", "Go"), ("deploy",), ("validate",)])
def test_a_bad_workflow_is_refused_with_all_its_errors(fleet, words):
    done = fleet.command(
        words[0], fleet.write(graph_files({"a": ["b"], "b": ["a"], "c": ["gone"]})), *words[1:]
    )
    told = done.stdout + done.stderr

    assert done.returncode == 2
    assert all(text in told for text in ("workflow.awp.yaml:", "cycle", "gone"))
    assert "Traceback" not in told


@pytest.mark.parametrize(
    ("settings", "told"),
    [
        ({"AWP_LEASE_SECONDS": "soon"}, "AWP_LEASE_SECONDS"),
        ({"AWP_PRICES": "cheap"}, "JSON"),
        ({"AWP_CONFIG": "missing.yaml"}, "AWP_CONFIG"),
        (
            {"AWP_CONFIG": "typo.yaml"},
            "typo.yaml:1: There is no setting named lease_secs. Did you mean `lease_seconds`?",
        ),
        ({"AWP_REDIS_URL": "localhost:6379"}, "redis://"),
        ({"AWP_REDIS_URL": "redis://127.0.0.1:1?colour=red"}, "options"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, settings, told):
    done = command("runs", env=settings, cwd=write(tmp_path, {"typo.yaml": "lease_secs: 3"}))

    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert told in done.stderr


@pytest.mark.parametrize("password", ["hunter2/x", "hunter2#x", "hunter2?x", "2468/hunter2"])
def test_a_password_that_breaks_the_url_is_not_shown(password):
    with pytest.raises(InvalidInput, match="%2F") as refusal:
        Client(f"redis://127.0.0.1:{password}@127.0.0.1:1/0")

    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize("name", ["AWP_CONCURRENCY", slow("AWP_REDIS_URL")])
def test_a_worker_names_a_bad_setting(name):
    done = command("worker", env={name: "many"})

    assert (done.returncode, "Traceback" in done.stderr, name in done.stderr) == (2, False, True)


def test_a_result_is_printed_whatever_the_locale(fleet):
    run_id = fleet.run(graph_files({"only": []}), "Grüße, 世界").run_id
    env = {"AWP_REDIS_URL": fleet.server.url, "PYTHONIOENCODING": "ascii"}

    assert json.loads(command("result", run_id, "--json", env=env).stdout)["state"]["task"] == "Grüße, 世界"
