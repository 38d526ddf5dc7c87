"""The same work on each engine, one engine at a time."""

import json
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from awp_celery.fleet.embedded import free_port
from awp_celery.sandbox.process import ProcessGroup
from benchmarks.rig import Model, listens, our_fleet
from benchmarks.work import expected_calls, timings
from tests.support.processes import until

PEERS = {
    "No engine": "bare",
    "LangGraph": "with_langgraph",
    "DBOS": "with_dbos",
    "Temporal": "with_temporal",
    "Reference": "with_reference",
}
OURS = "awp-celery"


def measure(engine: str, folder: Path, model: Model, peers_bin: Path) -> dict[str, list[float]]:
    folder.mkdir()
    model.take_counts()
    if engine == OURS:
        with our_fleet(folder, model) as fleet:
            found = timings(fleet.prepare)
    else:
        with _service_for(engine, folder, peers_bin) as address:
            argv = [str(peers_bin / "python"), "-m", f"benchmarks.peers.{PEERS[engine]}", model.url, address]
            done = subprocess.run(
                argv, env=model.env, cwd=folder, capture_output=True, text=True, check=False
            )
        assert done.returncode == 0, done.stderr[-3000:]
        found = json.loads(done.stdout.splitlines()[-1])
    calls = model.take_counts()["calls"]
    assert calls == expected_calls(), f"{engine} made {calls} calls, not {expected_calls()}"
    return found


def _service_for(engine: str, folder: Path, peers_bin: Path) -> AbstractContextManager[str]:
    if engine == "DBOS":
        return _postgres()
    return _temporal(folder, peers_bin) if engine == "Temporal" else nullcontext("")


@contextmanager
def _temporal(folder: Path, peers_bin: Path) -> Iterator[str]:
    port = free_port()
    argv = [
        str(peers_bin / "temporal"),
        "server",
        "start-dev",
        "--headless",
        "--ip",
        "127.0.0.1",
        "--port",
        str(port),
    ]
    with ProcessGroup(argv, env=os.environ, cwd=folder, output=subprocess.DEVNULL):
        namespace = [
            argv[0],
            "operator",
            "namespace",
            "describe",
            "-n",
            "default",
            "--address",
            f"127.0.0.1:{port}",
        ]
        until(
            lambda: listens(port) and subprocess.run(namespace, capture_output=True).returncode == 0,
            "Temporal",
        )
        yield f"127.0.0.1:{port}"


@contextmanager
def _postgres() -> Iterator[str]:
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    if found is None:
        raise SystemExit("DBOS needs PostgreSQL. Install it, or leave DBOS out with --engines.")
    programs, port = Path(found).resolve().parent, free_port()
    user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)

        def run(program: str, *arguments: str) -> None:
            argv = [str(programs / program), "-D", f"{folder}/data", *arguments]
            subprocess.run(argv, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)

        run("initdb", "-A", "trust", "-U", "bench")
        run("pg_ctl", "-w", "-l", "log", "-o", f"-p {port} -h 127.0.0.1 -k {folder}", "start")
        try:
            yield f"postgresql://bench@127.0.0.1:{port}/bench"
        finally:
            run("pg_ctl", "-m", "immediate", "stop")
