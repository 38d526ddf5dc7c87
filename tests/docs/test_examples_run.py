"""Runs the examples in the manual, in the order they are printed."""

import ast
import asyncio
import shlex
import shutil
from pathlib import Path

import pytest
from celery import Celery

from awp_celery.testing import Answer
from tests.docs.pages import blocks
from tests.support.folders import EXAMPLES, graph_files, write
from tests.support.processes import until

ANSWER = {
    "points": ["One"],
    **dict.fromkeys(("verdict", "reasons", "draft", "answer"), "Scattering."),
    "confidence": 0.75,
}


def run_commands(cli, block):
    for line in block.splitlines():
        done = cli(*shlex.split(line)[1:])
        assert done.exit_code == 0, (line, done.output)


def test_the_compatibility_page(cli, on_fleet, model, capsys):
    on_fleet.model.script, model.script = ANSWER, "Meet less."
    shutil.copytree(EXAMPLES / "review", "examples/review")
    (commands,), (script,) = (
        blocks("reference/awp-compatibility.md", "sh"),
        blocks("reference/awp-compatibility.md", "python"),
    )
    run_commands(cli, commands)
    exec(script, {})

    assert Path("copy/workflow.awp.yaml").is_file()
    assert capsys.readouterr().out.splitlines()[::2] == ["['supporter', 'sceptic', 'editor']", "0.75"]
    assert "Meet less." in on_fleet.model.calls[-1].prompt


def test_the_adapter_page(cli, on_fleet, capsys):
    on_fleet.model.script = ANSWER
    (commands,), (template, script) = (
        blocks("reference/adapter.md", "sh"),
        blocks("reference/adapter.md", "python"),
    )
    run_commands(cli, commands)
    write("my-team", {"agents/editor/agent.py": template.replace("{{AGENT_ID}}", "editor")})
    exec(script, {})

    assert capsys.readouterr().out == "Scattering.\n"


def test_the_hook_on_the_workflows_page(fleet):
    _, hook = blocks("reference/workflows.md", "python")
    files = graph_files({"only": []}, code={"only": hook})
    fleet.submit(files, state={"research": "a finding", "other": "a private note"}).result()
    (call,) = fleet.model.calls

    assert ("a finding" in call.text, "a private note" in call.text) == (True, False)


def test_the_clients_on_the_running_and_celery_pages(cli, on_fleet):
    on_fleet.model.script = {**ANSWER, "verdict": "adopt"}
    shutil.copytree(EXAMPLES / "review", "examples/review")
    plain, with_asyncio = blocks("reference/running.md", "python")
    names = {}
    exec(plain, names)
    assert names.pop("result").status == "complete"

    run_and_read, _, fork = blocks("reference/running.md", "sh")
    run_commands(cli, run_and_read + fork)

    asyncio.run(eval(compile(with_asyncio, "running.md", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), names))
    assert names["result"].status == "complete"

    with Celery(broker=on_fleet.server.url, set_as_current=False) as names["app"]:
        exec(blocks("reference/celery.md", "python")[0], names)
    until(lambda: names["run_id"] in [run.run_id for run in on_fleet.client.runs()], "a worker to take it")
    assert on_fleet.client.get(names["run_id"]).result(timeout=60).status == "complete"


def test_the_agents_tools_and_scripts_on_their_pages(fleet):
    (titler, _), (listener,) = (
        blocks("reference/workflows.md", "python"),
        blocks("reference/messages.md", "python"),
    )
    names = {"Answer": Answer}
    exec(blocks("reference/testing.md", "python")[1], names)
    fleet.model.script = lambda call: "A title" if "Give a title" in call.prompt else names["script"](call)
    files = graph_files(
        {"titler": [], "listener": [], "reader": []},
        code={"titler": titler, "listener": listener.replace("timeout=60", "timeout=0")},
        agents={
            name: {"capabilities": {"tools": {"enabled": True, "allowed": [tools]}}}
            for name, tools in {"listener": "inbox.*", "reader": "file.read"}.items()
        },
        files={"notes.md": "A note", "mcp/crm.py": blocks("reference/tools.md", "python")[0]},
    )
    state = fleet.client.submit(fleet.write(files), "Go").result(timeout=60).state

    assert state["titler"]["title"] == "A title"
    assert state["listener"]["answered"] == 0
    assert state["reader"]["notes"]["data"]["content"] == "A note"


@pytest.mark.slow
def test_the_test_on_the_testing_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("workflows/summarise", graph_files({"summariser": []}))
    names = {}
    exec(blocks("reference/testing.md", "python")[0], names)
    names["test_summary"](monkeypatch)  # it has its own assertions


@pytest.mark.slow
def test_the_managers_script_on_the_testing_page(fleet, tmp_path):
    example = blocks("reference/testing.md", "python")[2]
    manager = example.splitlines()[0].removeprefix("# ")
    program = f"from awp_celery import Workflow\nflow = Workflow('prices')\n{manager}\n"
    names = {}
    exec(example, names)
    fleet.model.script = names["script"]

    workflow = write(tmp_path / "prices", {"prices.py": program}) / "prices.py"
    result = fleet.client.submit(workflow, "Tea or coffee?").result(timeout=60)

    assert (result.status, result.state["team"]["answer"]) == ("complete", "Tea is cheaper.")
    assert [call.model for call in fleet.model.calls] == ["lead", "helper", "lead"]
