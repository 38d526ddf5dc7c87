"""What sandboxed code cannot do, under each method, tried on files and servers that the test sets up."""

import json
import os
import select
import socket
import subprocess
import sys
import tempfile
import textwrap
import uuid
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from tests.support.needs import ISOLATING
from tests.support.processes import until
from tests.support.slow import slow

KEY = "sk-made-up-for-this-test"
ATTEMPTS = """
def succeeded(**attempts):
    done = []
    for name, attempt in attempts.items():
        try:
            attempt()
        except OSError:
            continue
        done.append(name)
    return done
"""
# Leaves a grandchild that has tried to leave the group, and that bears the marker in its command line.
DAEMON = """
import os, signal, sys
ready, tell = os.pipe()
if not os.fork():
    os.setsid()
    if not os.fork():
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        os.dup2(tell, 1)
        os.closerange(3, 1024)
        os.execv(sys.executable, [sys.executable, "-c", "import signal; print(); signal.pause()", {marker!r}])
    os._exit(0)
os.read(ready, 1)
print("started")
"""


class Machine:
    def __init__(self, folder, method, variant):
        self.folder, self.method, self.variant = folder, method, variant

    def start(self, source, seconds=60, **sandbox):
        job = {"folder": str(self.folder), "method": self.method, "variant": self.variant}
        job |= {"source": ATTEMPTS + textwrap.dedent(source), "seconds": seconds, "sandbox": sandbox}
        process = subprocess.Popen(
            [sys.executable, "-m", "tests.sandbox.worker"],
            cwd=Path(__file__).parents[2],
            env={**os.environ, "LLM_API_KEY": KEY},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        with process.stdin:
            process.stdin.write(json.dumps(job).encode())
        return process

    def run(self, source, seconds=60, **sandbox):
        with self.start(source, seconds, **sandbox) as process:
            return json.load(process.stdout)

    def value(self, source, **sandbox):
        finished = self.run(source, **sandbox)
        assert finished["code"] == 0, finished
        return finished["value"]


@pytest.fixture(
    params=[
        *ISOLATING,
        slow("bubblewrap unprivileged", needs=["unprivileged bwrap", "unprivileged python"]),
        slow("landlock unprivileged", needs=["landlock", "unprivileged python"]),
    ]
)
def machine(request):
    method, _, variant = request.param.partition(" ")
    with tempfile.TemporaryDirectory() as folder:  # another user cannot enter pytest's own
        yield Machine(Path(folder), method, variant)


def bearing(marker):
    return [each for each in psutil.process_iter(["cmdline"]) if marker in (each.info["cmdline"] or ())]


def test_files_outside_are_neither_read_nor_changed(machine):
    others = [machine.folder / name for name in ("plain", "home/password", "scratch/another-step/notes")]
    for path in others:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("private")
    modes = [path.stat().st_mode for path in others]
    done = machine.value(f"""
        import os
        _result = []
        for number, path in enumerate({[*map(str, others)]}):
            os.symlink(path, f"link{{number}}")
            _result += succeeded(
                read=lambda: os.open(path, os.O_RDONLY),
                through_link=lambda: open(f"link{{number}}"),
                hard_link=lambda: os.link(path, f"hard{{number}}"),
                append=lambda: os.open(path, os.O_WRONLY),
                truncate=lambda: os.truncate(path, 0),
                remove=lambda: os.unlink(path),
            )
            succeeded(chmod=lambda: os.chmod(path, 0))
        _result += succeeded(
            checkout=lambda: open({__file__!r}),
            readable_folder=lambda: open({str(machine.folder / "programs/added")!r}, "x"),
            workspace=lambda: open("output/mine", "w"),
            temporary=lambda: open(os.environ["TMPDIR"] + "/mine", "w"),
        )
    """)
    assert done == ["workspace", "temporary"]
    assert [path.read_text() for path in others] == ["private"] * 3
    assert [path.stat().st_mode for path in others] == modes


def test_no_key_is_seen_and_the_worker_is_out_of_reach(machine):
    seen = machine.value("""
        import os, resource, signal
        _result = [dict(os.environ), _secrets, succeeded(
            environment=lambda: open(f"/proc/{WORKER}/environ").read(),
            signal=lambda: os.kill(WORKER, signal.SIGCONT),
            limits=lambda: resource.prlimit(WORKER, resource.RLIMIT_CORE, (0, 0)),
            wardens_memory=lambda: open(f"/proc/{os.getppid()}/mem"),
        )]
    """)
    assert KEY not in json.dumps(seen)
    assert seen[1:] == [{}, []]


@pytest.mark.needs("landlock")
@pytest.mark.parametrize("machine", ["landlock old-kernel"], indirect=True)
def test_a_kernel_that_cannot_scope_signals_allows_none(machine):
    source = "import signal; _result = succeeded(signal=lambda: _os.kill(WORKER, signal.SIGCONT))"
    assert machine.value(source) == []


@pytest.mark.parametrize("granted", [False, slow(True)])
def test_servers_are_reached_only_over_a_granted_network(machine, granted):
    kinds = {
        "tcp": (socket.AF_INET, socket.SOCK_STREAM, ("127.0.0.1", 0)),
        "udp": (socket.AF_INET, socket.SOCK_DGRAM, ("127.0.0.1", 0)),
        "unix": (socket.AF_UNIX, socket.SOCK_STREAM, str(machine.folder / "stream")),
        "abstract": (socket.AF_UNIX, socket.SOCK_STREAM, f"\0{uuid.uuid4()}"),
        "datagram": (socket.AF_UNIX, socket.SOCK_DGRAM, str(machine.folder / "datagram")),
    }
    with ExitStack() as stack:
        servers = {name: stack.enter_context(socket.socket(*kind[:2])) for name, kind in kinds.items()}
        for name, server in servers.items():
            server.bind(kinds[name][2])
            if server.type == socket.SOCK_STREAM:
                server.listen()
        targets = [(int(each.family), int(each.type), each.getsockname()) for each in servers.values()]
        source = f"""
            import socket
            def greet(client, address):
                client.connect(address)
                client.send(b"hello")
            for family, kind, address in {targets}:
                succeeded(plain=lambda: greet(socket.socket(family, kind), address))
                succeeded(paired=lambda: greet(socket.socketpair(family, kind)[0], address))
        """
        machine.value(source, network_access=granted)
        reached = [name for name, server in servers.items() if select.select([server], [], [], 0)[0]]
    assert reached == (["tcp", "udp"] if granted else [])


def test_nothing_outlives_the_deadline(machine):
    marker = uuid.uuid4().hex
    for seconds in (0.5, 3, 20):  # a busy machine needs longer to get as far as the daemon
        finished = machine.run(DAEMON.format(marker=marker) + "signal.pause()", seconds)
        if finished["stdout"]:
            break
    assert finished["timed_out"] and finished["stdout"] == "started\n"
    until(lambda: not bearing(marker), "the daemon to end")


@pytest.mark.slow
def test_nothing_outlives_a_killed_worker(machine):
    marker = uuid.uuid4().hex
    source = DAEMON.format(marker=marker) + "os.closerange(3, 1024); signal.pause()"
    with machine.start(source, seconds=100) as worker:
        until(lambda: bearing(marker), "the daemon")
        worker.kill()
    until(lambda: not bearing(marker), "the daemon to end", timeout=30)
