"""The same work on each engine, by turns."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path

from awp_celery.fleet.embedded.server import free_port
from awp_celery.sandbox.process import ProcessGroup
from benchmarks.rig import Model, listens, our_fleet
from benchmarks.work import TOOK, TURNS, WARM_UP, WORKS, stopwatch
from tests.support.processes import until

OURS = "awp-celery"
# By work: how many times as long as LangGraph we mean to take at most.
TARGETS = {"chain": 2.5, "fan": 1.15, "many": 1.3}
# In the order of their turns, which puts ours next to the peer that it is closest to.
ENGINES = {
    OURS: None,
    "LangGraph": "with_langgraph",
    "DBOS": "with_dbos",
    "Temporal": "with_temporal",
    "Reference": "with_reference",
    "No engine": "bare",
}
# A turn of the reference runtime takes over a minute, and no spread could change its place.
_TURNS_OF_REFERENCE = 3
Timed = Callable[[str], float]


def compare(
    engines: list[str], folder: Path, model: Model, peers_bin: Path
) -> dict[str, dict[str, list[float]]]:
    """Engines take turns, because the speed of a shared machine drifts from minute to minute."""
    found: dict[str, dict[str, list[float]]] = {
        engine: {work.name: [] for work in WORKS} for engine in engines
    }
    with ExitStack() as stack:
        started = {
            engine: stack.enter_context(_started(engine, folder / engine, model, peers_bin))
            for engine in engines
        }
        for work in (WARM_UP, *WORKS * TURNS):
            for engine, timed in started.items():
                if engine == "Reference" and len(found[engine].get(work.name, ())) == _TURNS_OF_REFERENCE:
                    continue
                model.take_counts()
                taken, calls = timed(work.name), model.take_counts()["calls"]
                assert calls == work.steps, f"{engine} made {calls} calls for {work.name}, not {work.steps}"
                if work is not WARM_UP:
                    found[engine][work.name].append(taken)
    return found


@contextmanager
def _started(engine: str, folder: Path, model: Model, peers_bin: Path) -> Iterator[Timed]:
    folder.mkdir()
    if engine == OURS:
        with our_fleet(folder, model) as fleet:
            yield stopwatch(fleet.prepare)
        return
    errors = folder / "errors.log"
    with (
        _service_for(engine, folder, peers_bin) as address,
        errors.open("w") as log,
        subprocess.Popen(
            [peers_bin / "python", "-m", f"benchmarks.peers.{ENGINES[engine]}", model.url, address],
            env=model.env,
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
        ) as peer,
    ):

        def timed(work: str) -> float:
            print(work, file=peer.stdin, flush=True)
            for line in peer.stdout or ():
                if line.startswith(TOOK):
                    return float(line.removeprefix(TOOK))
            raise SystemExit(f"{engine} stopped:\n{errors.read_text()[-3000:]}")

        yield timed


def _service_for(engine: str, folder: Path, peers_bin: Path) -> AbstractContextManager[str]:
    if engine == "DBOS":
        return _postgres()
    return _temporal(folder, peers_bin) if engine == "Temporal" else nullcontext("")


@contextmanager
def _temporal(folder: Path, peers_bin: Path) -> Iterator[str]:
    program = shutil.which("temporal") or str(peers_bin / "temporal")
    port = free_port()
    address = f"127.0.0.1:{port}"
    serve = [program, "server", "start-dev", "--headless", "--ip", "127.0.0.1", "--port", str(port)]
    describe = [program, "operator", "namespace", "describe", "-n", "default", "--address", address]
    with ProcessGroup(serve, env=os.environ, cwd=folder, output=subprocess.DEVNULL):
        until(
            lambda: listens(port) and subprocess.run(describe, capture_output=True).returncode == 0,
            "Temporal",
        )
        yield address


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
