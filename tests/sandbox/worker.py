"""Stands in for a worker: runs one block in the sandbox, perhaps as another user, and prints the result."""

import dataclasses
import json
import os
import shutil
import sys
from pathlib import Path

from awp_celery.sandbox import view

NOBODY = 65534
SYSTEM_PYTHON = "/usr/bin/python3"


def leave_root(folder):
    for path in (folder, *folder.rglob("*")):
        os.lchown(path, NOBODY, NOBODY)
    os.setgroups([])
    os.setgid(NOBODY)
    os.setuid(NOBODY)
    if not os.access(sys.executable, os.X_OK):  # it lies in root's home
        sys.executable, sys.prefix, sys.base_prefix = SYSTEM_PYTHON, "/usr", "/usr"


def main(job):
    folder = Path(job["folder"])
    # A copy, which another user can reach and a test can change.
    view.PROGRAMS = Path(shutil.copytree(view.PROGRAMS, folder / "programs", dirs_exist_ok=True))
    from tests.sandbox.bench import Bench

    if job["variant"] == "old-kernel":
        landlock = view.PROGRAMS / "inside/landlock.py"
        assert "_version() >= _GUARDS_SIGNALS" in landlock.read_text()
        landlock.write_text(landlock.read_text().replace("_version() >= _GUARDS_SIGNALS", "False"))
    if job["variant"] == "unprivileged" and os.getuid() == 0:
        leave_root(folder)
    source = f"WORKER = {os.getpid()}\n{job['source']}"
    finished = Bench(folder, isolation=job["method"], sandbox=job["sandbox"]).python(source, job["seconds"])
    print(json.dumps(dataclasses.asdict(finished)))


if __name__ == "__main__":
    main(json.load(sys.stdin))
