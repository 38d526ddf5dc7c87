"""A program that imports Celery and our package once, and then forks a `python -m ...` for each request.

tests/support/interpreters.py starts it with a listening socket. A request is a connection to that. On it come one byte
with the descriptors of the program's standard output and error, and then a job as JSON. The program's process id goes
back, and later its exit code. When the connection closes, the program's group is killed.
"""

import atexit
import gc
import json
import os
import runpy
import signal
import socket
import sys
import threading
from contextlib import suppress
from importlib import import_module
from pathlib import Path

# As the embedded worker shows, nothing here reads a setting while it is imported.
PRELOADED = (
    "awp_celery.cli.app",
    "awp_celery.client",
    "awp_celery.fleet.celery_app.app",
    "celery.apps.worker",
    "celery.backends.redis",
    "celery.bin.celery",
    "celery.concurrency.prefork",
    "celery.worker.consumer",
    "genai_prices.data",
    "genai_prices.data_snapshot",
    "kombu.matcher",
)


def preload():
    gc.disable()
    for name in PRELOADED:
        import_module(name)
    fill_caches()
    gc.freeze()
    gc.enable()


def fill_caches():
    """Builds what each process would otherwise build on first use: the validators of a workflow, and the Lua."""
    from awp_celery.definition.models.section import Section
    from awp_celery.store import assembly

    sections = [Section]
    while sections:
        section = sections.pop()
        section.model_rebuild()
        sections += section.__subclasses__()
    for script in Path(assembly.__file__).parent.glob("lua/*/*.lua"):
        if script.parent.name != "lib":
            assembly.source(script.stem)


def serve(listener):
    """Returns only in a forked process, with the connection that it was forked for."""
    while True:
        line, _ = listener.accept()
        if os.fork() == 0:
            listener.close()
            return line
        line.close()
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass


def watch(pid, line):
    """Reports the program's exit code, and does not let its group outlive the test's process."""

    def report():
        code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        with suppress(OSError):
            line.sendall(b"%d\n" % code)
            line.shutdown(socket.SHUT_WR)  # which wakes every thread that waits for the code

    reporter = threading.Thread(target=report)
    reporter.start()
    with suppress(OSError):
        line.recv(1)
    with suppress(OSError):
        os.killpg(pid, signal.SIGKILL)
    reporter.join()
    os._exit(0)


def become(job, stdout, stderr):
    """Does what the interpreter does before it runs `python -m`."""
    os.dup2(stdout, 1)
    os.dup2(stderr, 2)
    os.close(stdout)
    os.close(stderr)
    os.chdir(job["cwd"])
    os.environ.clear()
    os.environ.update(job["env"])
    extra_path = job["env"].get("PYTHONPATH", "").split(os.pathsep)
    sys.path[:0] = [job["cwd"], *filter(None, extra_path)]
    sys.argv = job["words"]


def leave_at_once(exit_codes):
    """The last exit handler. Taking the modules apart after it would cost more than most commands do."""
    if exit_codes:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(exit_codes[0])


def main():
    exit_codes = []
    atexit.register(leave_at_once, exit_codes)
    preload()
    line = serve(socket.socket(fileno=int(sys.argv[1])))
    _, (stdout, stderr), _, _ = socket.recv_fds(line, 1, 2)
    with line.makefile("rb") as received:
        job = json.loads(received.readline())
    os.setsid()  # so that it is still there to kill the program when this server's group has been killed
    if pid := os.fork():
        watch(pid, line)
    os.setsid()
    line.sendall(b"%d\n" % os.getpid())
    line.close()
    become(job, stdout, stderr)
    try:
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    except SystemExit as leaving:
        if isinstance(leaving.code, int):
            exit_codes.append(leaving.code)
        raise


if __name__ == "__main__":
    main()
