"""Input that is too large is refused quickly, by the name of its size limit."""

import json
import subprocess
import sys
from pathlib import Path

from awp_celery.definition.syntax.problems import MOST_PROBLEMS
from tests.definition.support import ONE_NODE, load

QUICK_CPU_SECONDS = 5


def test_each_limit_refuses_quickly_and_by_name_under_a_memory_cap(tmp_path):
    argv = [sys.executable, "-m", "tests.definition.oversized", tmp_path]
    done = subprocess.run(argv, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=120)

    assert done.returncode == 0, done.stderr
    assert {
        name: (said, seconds)
        for name, (wanted, said, seconds) in json.loads(done.stdout).items()
        if wanted not in said or seconds > QUICK_CPU_SECONDS
    } == {}


def test_a_flood_of_warnings_is_cut_short_and_says_so():
    workflow = load(ONE_NODE + "".join(f"key{n}: 1\n" for n in range(3 * MOST_PROBLEMS)))

    assert len(workflow.warnings) == MOST_PROBLEMS + 1
    assert workflow.warnings[-1].message == "No more warnings are listed."
