import json
import os
import socket
import subprocess
import threading

import pytest

from awp_celery.testing import ScriptedModel
from tests.support.folders import EXAMPLES, OK, asker, complete, delegate, graph_files, managed, write
from tests.support.processes import COMMAND, command, processes_with, until


def start(*args, env=None):
    argv = [*COMMAND, *map(str, args)]
    return subprocess.Popen(argv, env={**os.environ, **(env or {})}, stdout=subprocess.PIPE, text=True)


def test_the_demo_needs_nothing_and_leaves_only_its_record(home, tmp_path):
    tree = write(
        tmp_path / "tree", {"a.py": '"""Doc."""\nimport json\ndef f():\n    pass\n', "b.py": "import json\n"}
    )
    done = command("run", EXAMPLES / "survey", "-t", tree, "--json", fresh=True)
    result = json.loads(done.stdout)

    assert done.returncode == 0
    assert result["state"]["report"]["summary"][0] == f"{tree} has 2 files and 5 lines."
    assert result["state"]["imports"]["most_imported"] == {"json": 2}
    assert processes_with(home) == []
    assert json.loads(command("result", result["run_id"], "--json").stdout) == result
    assert processes_with(home) == []


@pytest.mark.slow
def test_the_examples_that_use_a_model_run(model):
    model.script = {"points": ["one"], "verdict": "adopt", "reasons": "It holds.", "confidence": 0.8}
    assert '"verdict": "adopt"' in command("run", EXAMPLES / "review", "-t", "Work four days").stdout

    model.script = managed(
        delegate("physics", "history"), complete(answer="Scattering"), worker={"confidence": 1}
    )
    assert (
        '"answer": "Scattering"' in command("run", EXAMPLES / "research", "-t", "Why is the sky blue?").stdout
    )


@pytest.mark.slow
def test_two_commands_at_once_share_the_server_and_keep_their_own_keys(home, tmp_path):
    folder = write(tmp_path / "flow", graph_files({"first": [], "second": ["first"]}))
    both_running, one_has_left = threading.Barrier(2, timeout=60), threading.Event()

    def script(call):
        if asker(call) == "first":
            both_running.wait()
        elif "Stay" in call.prompt:
            assert one_has_left.wait(60)
        return OK

    with ScriptedModel(script) as one, ScriptedModel(script) as other:
        leaving = start("run", folder, "-t", "Leave", env=one.env)
        staying = start("run", folder, "-t", "Stay", env=other.env)
        leaving.communicate(timeout=90)
        one_has_left.set()
        staying.communicate(timeout=90)

    assert (leaving.returncode, staying.returncode) == (0, 0)
    assert ["Stay" in call.prompt for call in one.calls + other.calls] == [False, False, True, True]
    assert processes_with(home) == []


@pytest.mark.slow
def test_a_killed_command_leaves_no_process_and_its_run_can_be_finished(model, home, tmp_path, monkeypatch):
    monkeypatch.setenv("AWP_LEASE_SECONDS", "2")
    killed = threading.Event()
    model.script = lambda call: (asker(call) == "first" or killed.wait(60)) and OK
    folder = write(tmp_path / "flow", graph_files({"first": [], "second": ["first"]}))
    with start("run", folder, "-t", "Go", "--id", "mine") as running:
        model.wait_for(2)
        port = int((home / "server/server.conf").read_text().split("port ")[1].split()[0])
        with socket.create_connection(("127.0.0.1", port)) as stranger:
            stranger.sendall(b"PING\r\n")
            assert stranger.recv(100).startswith(b"-NOAUTH")
        running.kill()
    until(lambda: not processes_with(home), "its processes to end")
    killed.set()

    assert command("result", "mine", "--wait", "60").returncode == 0
    assert [asker(call) for call in model.calls] == ["first", "second", "second"]


@pytest.mark.slow
def test_submit_with_no_fleet_says_how_to_run_it(model, tmp_path):
    submitted = command("submit", write(tmp_path / "flow", graph_files({"only": []})), "-t", "Go")
    run_id = submitted.stdout.strip()

    assert f"awp-celery result {run_id} --wait" in submitted.stderr
    assert command("result", run_id, "--wait", "60").returncode == 0


@pytest.mark.slow
def test_a_missing_key_names_the_variable(tmp_path):
    folder = write(tmp_path / "flow", graph_files({"only": []}))
    done = command(
        "run", folder, "-t", "Go", "-m", "gpt-4o", env={"OPENAI_BASE_URL": "http://127.0.0.1:1/v1"}
    )

    assert done.returncode == 1
    assert "OPENAI_API_KEY" in done.stderr
