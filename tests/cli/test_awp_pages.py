"""Runs the examples on the compatibility and adapter pages, in the order they are printed."""

import re
import shlex
import shutil
from pathlib import Path

from tests.support.folders import EXAMPLES, write

ANSWER = {
    "points": ["One"],
    **dict.fromkeys(("verdict", "reasons", "draft", "answer"), "Scattering."),
    "confidence": 0.75,
}


def blocks(page, language):
    text = (EXAMPLES.parent / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def run_commands(cli, block):
    for line in block.splitlines():
        done = cli(*shlex.split(line)[1:])
        assert done.exit_code == 0, (line, done.output)


def test_the_compatibility_page(cli, on_fleet, model, capsys):
    on_fleet.model.script, model.script = ANSWER, "Meet less."
    shutil.copytree(EXAMPLES / "review", "examples/review")
    (commands,), (script,) = blocks("awp-compatibility.md", "sh"), blocks("awp-compatibility.md", "python")
    run_commands(cli, commands)
    exec(script, {})

    assert Path("copy/workflow.awp.yaml").is_file()
    assert capsys.readouterr().out.splitlines()[::2] == ["['supporter', 'sceptic', 'editor']", "0.75"]
    assert "Meet less." in on_fleet.model.calls[-1].prompt


def test_the_adapter_page(cli, on_fleet, capsys):
    on_fleet.model.script = ANSWER
    (commands,), (template, script) = blocks("adapter.md", "sh"), blocks("adapter.md", "python")
    run_commands(cli, commands)
    write("my-team", {"agents/editor/agent.py": template.replace("{{AGENT_ID}}", "editor")})
    exec(script, {})

    assert capsys.readouterr().out == "Scattering.\n"
