"""Warm processes and their forks, with real jobs and no worker."""

import os
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import psutil
import pytest

from awp_celery.interrupt import Interrupt
from awp_celery.limits import Limits
from awp_celery.sandbox.channel import Channel
from awp_celery.sandbox.warm import process as warm_process
from awp_celery.sandbox.warm.libraries import Needs
from awp_celery.sandbox.warm.pool import WarmPool
from awp_celery.steps.job_process import _HOST
from tests.support.processes import until

JOBS = """
import os, random, signal, sys, time

def look(_):
    import library
    library.seen.append(1)
    return {
        "seen": len(library.seen), "importer": library.PID, "parent": os.getppid(), "folder": os.getcwd(),
        "leads": os.getsid(0) == os.getpgid(0) == os.getpid(), "random": random.random(),
        "own": os.environ.get("OWN"), "open": len(os.listdir("/proc/self/fd")),
        "handler": signal.getsignal(signal.SIGCHLD) == signal.SIG_DFL and signal.set_wakeup_fd(-1) == -1,
    }

def draw(_):
    import numpy
    square = numpy.ones((300, 300))
    return [numpy.random.rand(), (square @ square)[0, 0]]

def leave(codes):
    os._exit(codes[0])
"""


class Bench:
    def __init__(self, folder):
        self.folder = folder
        self.env = {"PYTHONPATH": str(folder)}
        self.pool = WarmPool(_HOST, 2, 60)
        (folder / "jobs.py").write_text(JOBS)
        self.install("")

    def install(self, code):
        (self.folder / "library.py").write_text(f"import os, random\nPID = os.getpid()\nseen = []\n{code}")

    def ask(self, *libraries, own=(), **env):
        needs = Needs(libraries or ("library",), own_names=frozenset(own))
        return self.pool.process_for(str(self.folder), needs, self.env | env, Interrupt())

    def warm(self, *libraries, **options):
        return self.ask(*libraries, **options)

    @contextmanager
    def fork(self, process, **variables):
        with closing(Channel(Limits())) as channel, tempfile.TemporaryFile() as output:
            setup = {"folder": str(self.folder), "variables": variables}
            with process.fork(setup, channel.theirs.fileno(), output.fileno()) as fork:
                yield fork, channel

    def send(self, channel, name, *values):
        channel.send(
            {"job": "reducer", "name": f"jobs:{name}", "values": values, "code": str(self.folder)}, 60
        )

    def run(self, process, name="look", **variables):
        with self.fork(process, **variables) as (fork, channel):
            self.send(channel, name)
            return channel.receive(60, fork.is_running)["done"]


@pytest.fixture
def bench(tmp_path):
    bench = Bench(tmp_path)
    yield bench
    for process in bench.pool._living:
        process._kill()


def test_forks_share_the_import_and_nothing_else(bench):
    process = bench.warm("library", "not_installed.part")
    first = bench.run(process, OWN="mine")
    with bench.fork(process):  # Its descriptors must not show in the next.
        second = bench.run(process)

    assert first.pop("random") != second.pop("random")
    assert (first.pop("own"), second.pop("own")) == ("mine", None)
    assert first == second
    assert first["importer"] == first["parent"] != os.getpid()
    assert (first["seen"], first["folder"], first["leads"], first["handler"]) == (
        1,
        str(bench.folder),
        True,
        True,
    )


def test_numpy_is_forked_and_seeded_anew(bench):
    process = bench.warm("numpy.random")
    first, second = bench.run(process, "draw"), bench.run(process, "draw")

    assert first[0] != second[0] and first[1] == second[1] == 300


def test_exit_codes_and_signals_are_reported(bench):
    process = bench.warm()
    with bench.fork(process) as (fork, channel):
        bench.send(channel, "leave", 7)
        assert fork.wait(60) == 7
    with bench.fork(process) as (fork, _):
        fork.stop(60)
        assert fork.wait(0) == -signal.SIGTERM


def test_a_job_outlives_its_warm_process_which_is_replaced(bench):
    process = bench.warm()
    with bench.fork(process) as (fork, channel):
        psutil.Process(fork.pid).parent().kill()
        until(lambda: process.has_ended)
        assert fork.is_running()
        bench.send(channel, "look")
        before = channel.receive(60, fork.is_running)["done"]
        until(lambda: not fork.is_running())

    assert bench.run(bench.ask())["importer"] != before["importer"]


def test_a_burst_starts_one_process(bench):
    with ThreadPoolExecutor(40) as threads:
        importers = set(threads.map(lambda _: bench.run(bench.ask())["importer"], range(40)))

    assert len(importers) == 1


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("os._exit(3)", "died"),
        ("import _thread, time; _thread.start_new_thread(time.sleep, (600,))", "starts a thread"),
        ("kept = open(__file__)", "keeps a file"),
        ("import csv", "`csv`, which is also a module of its own"),
    ],
)
def test_what_cannot_be_forked_starts_cold_and_is_logged_once(bench, caplog, code, reason):
    bench.install(code)

    assert (bench.warm(own=["csv"]), bench.ask(own=["csv"])) == (None, None)
    assert caplog.text.count(reason) == 1


def test_an_import_that_hangs_is_not_waited_out(bench, monkeypatch):
    monkeypatch.setattr(warm_process, "_PATIENCE_SECONDS", 0.2)
    bench.install("import time; time.sleep(600)")

    assert bench.warm() is None


def test_each_environment_has_its_own_process_up_to_the_bound(bench):
    one, two, three = (bench.warm(WHO=name) for name in "abc")

    assert one and two and one is not two and three is None


def test_an_idle_process_leaves(bench):
    bench.pool = WarmPool(_HOST, 1, 0.1)
    process = bench.warm()
    until(lambda: process.has_ended)

    assert bench.ask() not in (None, process)


def test_a_changed_library_retires_its_process(bench):
    process = bench.warm()
    bench.install("seen = [0]")

    def is_refused():
        with closing(Channel(Limits())) as channel, tempfile.TemporaryFile() as output:
            fork = process.fork({"folder": "/", "variables": {}}, channel.theirs.fileno(), output.fileno())
            if fork:
                fork.stop(0)
            return fork is None

    until(is_refused)
    assert bench.run(bench.ask())["seen"] == 2


def test_a_forked_tool_gets_the_stand_in_for_fastmcp(bench):
    source = "import library\nfrom mcp.server.fastmcp import FastMCP\nFastMCP('x').tool('late')(lambda: 1)\n"
    (bench.folder / "tools.py").write_text(source)
    job = {"job": "describe", "path": "tools.py", "functions": {}, "known": [], "code": str(bench.folder)}
    with bench.fork(bench.warm()) as (fork, channel):
        channel.send(job, 60)
        description = channel.receive(60, fork.is_running)["done"]

    assert [tool["name"] for tool in description["registered"]] == ["late"]
