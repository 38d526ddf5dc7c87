import threading
import uuid

import pytest

from awp_celery.limits import Limits
from awp_celery.sandbox import isolation
from awp_celery.tools.confined import contained
from awp_celery.tools.errors import ToolError
from tests.sandbox.bench import Bench
from tests.sandbox.test_containment import DAEMON, bearing
from tests.support.needs import ISOLATING
from tests.support.processes import until

each_method = pytest.mark.parametrize("method", [*ISOLATING, "none"])


@each_method
def test_memory_is_added_up_over_processes(tmp_path, method):
    bench = Bench(tmp_path, isolation=method, sandbox={"max_memory_mb": 64})
    finished = bench.python("import signal; _os.fork(); held = b'x' * 40_000_000; signal.pause()")
    assert "sandbox.max_memory_mb" in finished.cause and not finished.timed_out


@pytest.mark.needs("sandbox")
def test_a_huge_allocation_fails_at_once(tmp_path):
    assert Bench(tmp_path).python("bytes(1 << 30)").cause == "MemoryError"


@each_method
def test_cpu(tmp_path, method):
    finished = Bench(tmp_path, isolation=method, sandbox={"max_cpu_seconds": 1}).python("while True: pass")
    assert "sandbox.max_cpu_seconds" in finished.cause


@each_method
def test_processes(tmp_path, method):
    bench = Bench(tmp_path, isolation=method, sandbox_processes=3)
    assert (
        "AWP_SANDBOX_PROCESSES" in bench.python("import signal; _os.fork(); _os.fork(); signal.pause()").cause
    )


@pytest.mark.needs("sandbox")
def test_file_size(tmp_path):
    bench = Bench(tmp_path, limits=Limits(blob_bytes=10_000))
    assert "File too large" in bench.python("pathlib.Path('big').write_bytes(bytes(20_000))").cause
    assert "limits.blob_bytes" in bench.python("_result = 'x' * 20_000").cause


@pytest.mark.needs("sandbox")
def test_long_output_keeps_its_start_and_end(tmp_path):
    finished = Bench(tmp_path, sandbox={"max_output_bytes": 100}).python(
        "print('start', 'x' * 3_000_000, 'end')"
    )
    assert finished.stdout.startswith("start") and finished.stdout.endswith("end\n")
    assert len(finished.stdout) < 200 and "sandbox.max_output_bytes" in finished.stdout


@pytest.mark.needs("sandbox")
def test_folders_too_deep_to_walk_are_still_removed(tmp_path):
    bench = Bench(tmp_path)
    source = "_os.chdir(_os.environ['TMPDIR'])\nfor _ in range(1500): _os.mkdir('d'); _os.chdir('d')"
    assert bench.python(source).code == 0
    assert not list((tmp_path / "scratch").glob("awp-step-*"))


@each_method
def test_nothing_outlives_the_code_or_an_interrupt(tmp_path, method):
    bench, marker = Bench(tmp_path, isolation=method), uuid.uuid4().hex
    assert bench.python(DAEMON.format(marker=marker)).stdout == "started\n"
    until(lambda: not bearing(marker), "the daemon to end")

    running = threading.Thread(
        target=bench.python, args=[DAEMON.format(marker=marker) + "signal.pause()", 100]
    )
    running.start()
    until(lambda: bearing(marker), "the daemon")
    bench.scope.interrupt.fire()
    until(lambda: not bearing(marker) and not running.is_alive(), "the daemon to end", timeout=30)


@pytest.mark.parametrize("method", ISOLATING)
def test_the_operator_can_show_a_folder_but_not_the_workers_own(tmp_path, method):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/table").write_text("rows")
    bench = Bench(tmp_path, isolation=method, sandbox_readable=[str(tmp_path / "data")])
    assert bench.python(f"_result = open('{tmp_path}/data/table').read()").value == "rows"
    with pytest.raises(ToolError, match="holds AWP_HOME"):
        Bench(tmp_path, isolation=method, sandbox_readable=[str(tmp_path)]).python("")


@pytest.mark.needs("landlock")
def test_landlock_stands_in_for_a_bubblewrap_that_fails(tmp_path, monkeypatch):
    (tmp_path / "bwrap").write_text("#!/bin/sh\necho 'bwrap: No permissions' >&2; exit 1")
    (tmp_path / "bwrap").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(isolation, "_faults", {})
    assert isolation.choose(Bench(tmp_path).scope.settings) == "landlock"
    with pytest.raises(ToolError, match="bwrap: No permissions"):
        Bench(tmp_path, isolation="bubblewrap").python("")


def test_without_isolation_a_fleet_refuses_and_an_embedded_run_warns(tmp_path, monkeypatch):
    monkeypatch.setattr(isolation, "_faults", {"bubblewrap": "absent", "landlock": "absent"})
    with pytest.raises(ToolError, match="AWP_ISOLATION=none") as refusal:
        Bench(tmp_path).python("")
    assert refusal.value.status == 503
    bench = Bench(tmp_path, embedded=True)
    assert bench.python("_result = 1").value == 1
    assert "without isolation" in bench.warnings[0] and not contained(bench.call())


@pytest.mark.parametrize(
    ("sandbox", "named"),
    [
        *(({"type": kind}, f"no {kind} sandbox") for kind in ("docker", "wasm", "isolate")),
        ({"network": {"enabled": True, "allowed_hosts": ["example.test"]}}, "allowed_hosts"),
    ],
)
def test_what_cannot_be_provided_is_refused_by_name(tmp_path, sandbox, named):
    with pytest.raises(ToolError, match=named):
        Bench(tmp_path, sandbox=sandbox).python("")


@pytest.mark.needs("sandbox")
@pytest.mark.parametrize("kind", ["venv", "none"])
def test_no_type_turns_isolation_off(tmp_path, kind):
    (tmp_path / "outside").touch()
    bench = Bench(tmp_path, sandbox={"type": kind})
    assert "outside" in bench.python(f"open('{tmp_path}/outside')").cause
    assert contained(bench.call())
    assert not contained(Bench(tmp_path, sandbox={"type": kind, "network_access": True}).call())
