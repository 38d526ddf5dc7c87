"""Every tool of three servers from their makers can be offered to a model and called."""

import subprocess
import sys

import pytest

from awp_celery.definition import schema_check
from awp_celery.llm.types import Request, ToolSpec
from awp_celery.testing import ScriptedModel
from awp_celery.tools.mcp_servers import server_tools
from tests.llm.support import HELLO, ask, route_to
from tests.support.needs import NPM_PROGRAMS
from tests.support.tool_bench import ToolBench
from tests.tools.test_mcp_results import PICTURE

pytestmark = pytest.mark.slow

# One for each wire and each set of rules for schemas.
MODELS = ("gpt-4o", "gpt-5", "claude-sonnet-4-5", "google/gemini-2.5-pro")


def offer(tools):
    specs = tuple(ToolSpec(tool.name, tool.description, tool.parameters) for tool in tools)
    with ScriptedModel(lambda call: "Hello") as model:
        for name in MODELS:
            assert ask(route_to(model.url, name), Request(HELLO.messages, tools=specs)).text == "Hello"
            assert len(model.calls[-1].body["tools"]) == len(specs)


def call_each(bench, calls, *, left_out=()):
    """Offers all the server's tools, and makes the calls in their order. Gives what each gave."""
    tools = {name.removeprefix("s."): tool for name, tool in server_tools(bench.scope, "s").items()}
    assert set(tools) == {*calls, *left_out}
    assert not any(schema_check.fault(tool.parameters) for tool in tools.values())
    offer(tools.values())
    return {name: bench.call(tools[name], **arguments) for name, arguments in calls.items()}


def bench_for(*command, **env):
    return ToolBench(mcp_servers={"s": {"command": list(map(str, command)), "env": env}})


@pytest.mark.needs("git")
def test_git(tmp_path):
    git = ["git", "-C", tmp_path, "-c", "user.name=A", "-c", "user.email=a@example.test"]
    subprocess.run([*git, "init", "-q", "-b", "main"], check=True)
    subprocess.run([*git, "commit", "-q", "--no-gpg-sign", "--allow-empty", "-m", "Start"], check=True)
    (tmp_path / "note.txt").write_text("production\n")
    calls = {
        "git_status": {},
        "git_create_branch": {"branch_name": "work", "base_branch": None},
        "git_checkout": {"branch_name": "work"},
        "git_add": {"files": ["note.txt"]},
        "git_diff_staged": {"context_lines": "1"},
        "git_diff_unstaged": {"context_lines": None},
        "git_commit": {"message": "Add a note"},
        "git_diff": {"target": "main"},
        "git_log": {"max_count": 1},
        "git_show": {"revision": "HEAD"},
        "git_branch": {"branch_type": "local"},
        "git_reset": {},
    }
    in_the_repository = {name: {"repo_path": str(tmp_path), **given} for name, given in calls.items()}
    with bench_for(sys.executable, "-m", "mcp_server_git") as bench:
        gave = call_each(bench, in_the_repository)

    assert "+production" in gave["git_diff_staged"] and "Add a note" in gave["git_log"]
    assert "* work" in gave["git_branch"]


@pytest.mark.needs("node-packages")
def test_filesystem(tmp_path):
    top, note, moved, picture = (str(tmp_path / name) for name in ("", "a.txt", "b.txt", "dot.gif"))
    (tmp_path / "dot.gif").write_bytes(PICTURE)
    calls = {
        "list_allowed_directories": {},
        "create_directory": {"path": f"{top}/folder"},
        "write_file": {"path": note, "content": "tea 茶\n"},
        "edit_file": {"path": note, "edits": [{"oldText": "tea", "newText": "thé"}], "dryRun": "false"},
        "read_file": {"path": note, "head": None},
        "read_text_file": {"path": note},
        "read_multiple_files": {"paths": [note]},
        "read_media_file": {"path": picture},
        "get_file_info": {"path": note},
        "move_file": {"source": note, "destination": moved},
        "list_directory": {"path": top},
        "list_directory_with_sizes": {"path": top},
        "directory_tree": {"path": top},
        "search_files": {"path": top, "pattern": "*.txt"},
    }
    with bench_for(NPM_PROGRAMS / "mcp-server-filesystem", top) as bench:
        gave = call_each(bench, calls)

    assert gave["read_text_file"] == gave["read_file"] == "thé 茶\n"
    assert gave["read_media_file"]["data"] == {}
    assert bench.scope.files.read(*gave["read_media_file"]["pictures"]) == PICTURE
    assert "b.txt" in gave["search_files"]


@pytest.mark.needs("node-packages")
def test_everything():
    calls = {
        "echo": {"message": "茶"},
        "get-annotated-message": {"messageType": "success", "includeImage": True},
        "get-env": {},
        "get-resource-links": {"count": "2"},
        "get-resource-reference": {"resourceType": "Blob"},
        "get-structured-content": {"location": "Chicago"},
        "get-sum": {"a": 1, "b": 2},
        "get-tiny-image": {},
        "toggle-simulated-logging": {},
        "toggle-subscriber-updates": {},
        "trigger-long-running-operation": {"duration": 0.1, "steps": 1},
        "simulate-research-query": {"topic": "tea"},
    }
    printed = []
    with bench_for(NPM_PROGRAMS / "mcp-server-everything", NODE_ENV="production", A_TOKEN="hunter2") as bench:
        bench.scope.printed = lambda source, text: printed.append(text)
        # That tool downloads a file.
        gave = call_each(bench, calls, left_out=["gzip-file-as-resource"])

    environment = bench.scope.secrets.redact(gave["get-env"])
    assert '"NODE_ENV": "production"' in environment and '"A_TOKEN": "[redacted]"' in environment
    assert gave["get-structured-content"]["temperature"]
    assert len(gave["get-resource-links"]["resources"]) == 2
    assert bench.scope.files.read(gave["get-resource-reference"]["resources"][0]["path"])
    assert gave["get-tiny-image"]["pictures"][0].endswith(".png")
    assert "tea" in gave["simulate-research-query"]
    assert "Starting" in "".join(printed)
