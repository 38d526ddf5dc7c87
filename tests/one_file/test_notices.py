"""A newcomer is told why a run stands still, and of a key that it does not use."""

import os
import re
import subprocess
import sys

import pytest

from awp_celery import Client
from awp_celery.fleet.submit.unread_variables import unread_variables
from awp_celery.settings import Settings
from awp_celery.testing import Answer
from tests.support.folders import graph_files, write
from tests.support.processes import command, until

SCRIPT = '''
from awp_celery import Workflow

flow = Workflow("support")

@flow.tool(approval=True)
def refund(order: int) -> str:
    """Pay back."""
    return "refunded"

flow.agent("clerk", "Settle the complaint.", tools=[refund])

if __name__ == "__main__":
    print(flow.run("Order 7 broke").status)
'''


@pytest.fixture(autouse=True)
def empty_surroundings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))


def start(fleet, tmp_path, *words):
    refund = Answer(tool_calls=[("flow.refund", {"order": 7})])
    fleet.model.script = lambda call: "Refunded." if call.tool_results else refund
    write(tmp_path, {"support.py": SCRIPT})
    env = os.environ | {"AWP_REDIS_URL": fleet.server.url}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *words], env=env, text=True, **pipes)


@pytest.mark.slow
@pytest.mark.parametrize("words", ["support.py", "-m awp_celery run support.py -t Broken"])
def test_whoever_waits_is_told_once_how_to_approve(fleet, tmp_path, words):
    with start(fleet, tmp_path, *words.split()) as script:
        try:
            notice = next(line for line in script.stderr if "awp-celery signal" in line)
            run_id, signal = re.search(r"awp-celery signal (\w+) (approve:\w+)", notice).groups()
            fleet.client.get(run_id).signal(signal)
            printed, later_notices = script.communicate(timeout=60)
        finally:
            script.kill()

    assert "complete" in printed + later_notices
    assert "awp-celery signal" not in later_notices


@pytest.mark.slow
def test_whoever_approves_is_not_told_to_start_a_run_that_has_a_worker(tmp_path, model):
    model.script = [Answer(tool_calls=[("flow.refund", {"order": 7})]), "Refunded."]
    write(tmp_path, {"support.py": SCRIPT})
    with Client() as client:
        handle = client.submit("support.py", "Order 7 broke")
        (wait,) = until(lambda: handle.status().waiting, "the approval")

        assert "goes on with it" in command("signal", handle.run_id, wait.signal).stderr
        assert handle.result(timeout=60).status == "complete"


def test_an_embedded_run_names_the_key_that_it_leaves_in_a_file(tmp_path, model):
    folder = write(
        tmp_path / "flow", {**graph_files({"only": []}), ".env": "OPENAI_API_KEY=sk-in-the-file\n"}
    )
    with Client() as client:
        result = client.submit(folder, "a task").result()

    (warning,) = [each for each in result.warnings if ".env" in each]
    assert warning.startswith(f"{folder / '.env'} sets OPENAI_API_KEY, which this run does not take")
    assert "sk-in-the-file" not in warning + str(model.calls[0].headers)


@pytest.mark.parametrize("place", [".env", ".awp/.env", "flow/.env"])
def test_only_what_is_not_in_effect_is_named(tmp_path, monkeypatch, place):
    lines = ["CRM_TOKEN=a", "OPENAI_API_KEY=b", "ANTHROPIC_API_KEY=c", "LLM_MODEL=d", "LLM_API_KEY="]
    write(tmp_path, {place: "\n".join(lines)})
    monkeypatch.setenv("OPENAI_API_KEY", "b")
    monkeypatch.setenv("ANTHROPIC_API_KEY", "another")

    (warning,) = unread_variables(Settings(), str(tmp_path / "flow"))
    assert " sets ANTHROPIC_API_KEY, LLM_MODEL, which " in warning


def test_a_broken_file_or_a_folder_of_that_name_stops_no_run(tmp_path):
    write(tmp_path, {".env/pyvenv.cfg": "", "flow/.env": "not a variable at all"})

    assert unread_variables(Settings(), str(tmp_path / "flow")) == []
