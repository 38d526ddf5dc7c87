"""The part of `make demo` that kills a worker."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from tests.support.folders import EXAMPLES
from tests.support.processes import processes_with, until


@pytest.mark.slow
def test_a_killed_worker_costs_one_call_and_touches_nothing_of_the_users(tmp_path, model, server):
    example = shutil.copytree(
        EXAMPLES / "kill_a_worker", tmp_path / "example", ignore=shutil.ignore_patterns("__pycache__")
    )
    temporary = tmp_path / "temporary"
    temporary.mkdir()
    before = set(tmp_path.rglob("*"))
    users_own = {
        "HOME": str(tmp_path),
        "TMPDIR": str(temporary),
        "AWP_REDIS_URL": server.url,
        "AWP_CONFIG": str(tmp_path / "missing.yaml"),
        "OPENAI_API_KEY": "the-users-key",
        "OPENAI_BASE_URL": model.url,
    }
    argv = [sys.executable, example / "demo.py"]
    done = subprocess.run(argv, env=os.environ | users_own, cwd=tmp_path, capture_output=True, text=True)

    assert (done.returncode, done.stderr) == (0, "")
    assert "SCRIPTED" in done.stdout
    assert "Killed it with signal 9" in done.stdout
    assert "The run is complete: We are sorry." in done.stdout
    assert re.findall(r"\d+ tokens  (.*)", done.stdout) == [
        "times asked: 1",
        "times asked: 1",
        "in flight at the kill, so its answer was lost",
        "call 3, sent again",
    ]
    assert done.stdout.endswith("Payments made: 1\n  $40 for order 7\n")
    assert (model.calls, server.redis.keys()) == ([], [])
    until(lambda: not processes_with(tmp_path), "every process to end")
    assert set(tmp_path.rglob("*")) == before
