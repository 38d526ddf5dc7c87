import os
import subprocess
import sys

import pytest

from tests.support.fleet import Fleet

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or os.sched_getscheduler(0) != os.SCHED_OTHER,
    reason="needs Linux's default scheduling policy",
)


@pytest.mark.slow
def test_a_worker_is_tuned_and_a_program_that_imports_the_app_is_not(tmp_path):
    program = (
        "import gc, os, awp_celery; before = gc.get_threshold(); awp_celery.app; "
        "print(os.sched_getscheduler(0), gc.get_threshold() == before)"
    )
    with Fleet(tmp_path) as fleet:
        (worker,) = fleet.add_workers(1)
        assert os.sched_getscheduler(worker.pid) == os.SCHED_BATCH
        printed = subprocess.check_output(
            [sys.executable, "-c", program], env={**os.environ, "AWP_REDIS_URL": fleet.server.url}, text=True
        )
    assert printed.split() == [str(os.SCHED_OTHER), "True"]
