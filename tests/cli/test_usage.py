"""Help, the version, task files and shell completion."""

import json
import os
import re
import shlex
import subprocess
import sys

import pytest
from typer.main import get_command

from awp_celery import InvalidInput
from awp_celery.cli.app import app
from tests.support.folders import graph_files, write
from tests.support.processes import COMMAND

COMMANDS = get_command(app).commands
TASK = "Résumé for “Zoë”\n\n  second line"


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_is_listed_and_has_an_example_that_parses(cli, name):
    command = COMMANDS[name]
    last_paragraph = command.epilog.rpartition("\n\n")[2]
    words = shlex.split(last_paragraph.partition(" > ")[0])

    assert words[:3] == ["Example:", "awp-celery", name]
    assert command.make_context(name, words[3:]).command is command
    assert f"Example: awp-celery {name}" in cli(name, "--help").stdout
    assert len(re.findall(rf"^  {name}  ", cli("--help").stdout, re.MULTILINE)) == 1


def test_help_imports_nothing_heavy():
    argv = [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"]
    imported = set(re.findall(r"\| +(\w+)", subprocess.run(argv, capture_output=True, text=True).stderr))

    assert "typer" in imported
    assert not imported & {"celery", "pydantic", "redis", "rich", "yaml", "httpx"}


def test_version(cli):
    assert re.fullmatch(r"awp-celery \d+\.\d+\S*\n", cli("--version").stdout)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_task_file_is_read_however_it_was_saved(cli, on_fleet, encoding):
    data = f"{TASK}\n".replace("\n", "\r\n").encode(encoding)
    folder = write("flow", graph_files({"only": []}))
    write(".", {"ma tâche.txt": data})
    run_id = cli("submit", folder, "--task-file", "ma tâche.txt").stdout.strip()
    piped = json.loads(cli("run", folder, "--task-file", "-", "--json", input=data).stdout)

    assert on_fleet.client.get(run_id).result(timeout=60).state["task"] == piped["state"]["task"] == TASK


@pytest.mark.parametrize(
    ("flags", "told"),
    [
        ((), "Give the task once"),
        (("-t", "Go", "--task-file", "-"), "Give the task once"),
        (("--task-file", "missing.txt"), "missing.txt cannot be read"),
        (("--task-file", "/dev/zero"), "limits.blob_bytes"),
        (("--task-file", "image.png"), "not text"),
    ],
)
def test_a_bad_task_is_refused_before_a_server_starts(cli, home, flags, told):
    write(".", {"image.png": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200))})
    with pytest.raises(InvalidInput, match=told):
        cli("run", "flow", *flags)

    assert not home.exists()


def offered(cli, line):
    words = f"awp-celery {line}"
    env = {"_AWP_CELERY_COMPLETE": "complete_bash", "COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
    return cli(env=env).stdout.split()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run flow --task-", ["--task-file"]),
        ("visualize flow --format ", ["ascii", "mermaid"]),
        ("submit flow --priority h", ["high"]),
        ("runs --status su", ["suspended"]),
        ("status ", []),
    ],
)
def test_completion_starts_no_server(cli, home, line, words):
    assert offered(cli, line) == words
    assert not home.exists()


def test_a_fleets_runs_and_workflows_are_completed(cli, on_fleet):
    on_fleet.client.deploy(on_fleet.write(graph_files({"only": []})))
    on_fleet.client.submit("test-flow", "Go", run_id="tab-1").result(timeout=60)

    assert offered(cli, "status tab-") == ["tab-1"]
    assert offered(cli, "runs --workflow test-f") == ["test-flow"]


def test_completion_is_silent_about_a_bad_setting(cli, monkeypatch):
    monkeypatch.setenv("AWP_REDIS_URL", "not a url")

    assert offered(cli, "status ") == []


@pytest.mark.needs("bash")
def test_bash_completes_after_installing(tmp_path):
    launcher = write(tmp_path, {"awp-celery": f'#!/bin/sh\nexec {shlex.join(COMMAND)} "$@"\n'}) / "awp-celery"
    launcher.chmod(0o755)
    script = """
        awp-celery --install-completion >&2 && . ~/.bashrc
        COMP_WORDS=(awp-celery vis) COMP_CWORD=1
        $(complete -p awp-celery | sed 's/.*-F \\([^ ]*\\).*/\\1/') awp-celery
        echo "${COMPREPLY[@]}"
    """
    env = {**os.environ, "HOME": str(tmp_path), "PATH": f"{tmp_path}:{os.environ['PATH']}"}
    done = subprocess.run(["bash", "-c", script], env=env, capture_output=True, text=True)

    assert done.stdout == "visualize\n", done.stderr
