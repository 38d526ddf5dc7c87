"""init, schema, visualize and compliance."""

import json
import re
import shlex
from pathlib import Path

import jsonschema
import pytest
import yaml

from awp_celery import InvalidInput, parse_manifest, validate_workflow
from tests.support.folders import complete, delegate, graph_files, loop_files, managed, write

ENGINES = ("dag", "delegation_loop")
PAIR = {"first": [], "second": ["first"]}


@pytest.mark.parametrize("engine", ENGINES)
def test_the_command_that_init_suggests_completes(cli, on_fleet, engine):
    answer = {"draft": "Scattering.", "answer": "Scattering.", "confidence": 0.9}
    on_fleet.model.script = managed(delegate("light", "air"), complete(), worker=answer)
    suggested = shlex.split(cli("init", "my team", "--engine", engine).stderr.splitlines()[-1])
    result = json.loads(cli(*suggested[1:], "--json").stdout)

    assert (result["status"], result["workflow"], result["warnings"]) == ("complete", "my-team", [])
    assert len(result["steps"]) == 2


@pytest.mark.parametrize("engine", ENGINES)
def test_each_file_names_a_schema_that_it_fits(cli, engine):
    cli("init", "flow", "--engine", engine)
    found = validate_workflow("flow")

    assert (found.errors, found.warnings) == ([], [])
    for path in Path("flow").rglob("*.awp.yaml"):
        named = re.match(r"# yaml-language-server: \$schema=(\S+)\n", path.read_text())[1]
        schema = json.loads((path.parent / named).read_text())
        assert schema == json.loads(cli("schema", path.name.split(".")[0]).stdout)
        assert jsonschema.validators.validator_for(schema)(schema).is_valid(yaml.safe_load(path.read_text()))


@pytest.mark.parametrize(
    ("folder", "name"),
    [("01 Mon Équipe!", "mon-equipe"), ("世界", "my-workflow"), ("no", "no"), ("a" * 70, "a" * 64)],
)
def test_any_folder_gives_a_valid_name(cli, folder, name):
    cli("init", folder)

    assert parse_manifest(folder).workflow.name == name


@pytest.mark.parametrize("mine", ["workflow.awp.yml", "agents/writer/agent.awp.yaml"])
def test_init_overwrites_nothing(cli, mine):
    folder = write("flow", {mine: "mine"})
    with pytest.raises(InvalidInput, match="flow"):
        cli("init", folder)

    assert [path.read_text() for path in folder.rglob("*") if path.is_file()] == ["mine"]


def drawn(cli, files, *flags):
    """From the manifest alone."""
    return cli("visualize", write("flow", {"workflow.awp.yaml": files["workflow.awp.yaml"]}), *flags)


GRAPH = graph_files(
    {
        "plan": [],
        "write": {"depends_on": ["plan"], "fan_out": {"enabled": True, "source_field": "plan.parts"}},
        "check": {"depends_on": ["plan"], "when": 'state.plan.kind == "a|b"'},
        "end": {"depends_on": [{"agent": "write", "condition": "success"}, "check"]},
    },
    phases=[{"id": "build", "type": "deterministic", "callable": "steps:build"}],
)


def test_a_graph_as_text(cli):
    assert drawn(cli, GRAPH).stdout.splitlines() == [
        "  Level 0: [plan]",
        "  Level 1: [check, write]  <- parallel",
        "    write: for each of plan.parts",
        '    check: when state.plan.kind == "a|b"',
        "  Level 2: [end]",
        "    end: after write: success",
        "  Phase: [build]",
    ]


def test_a_graph_as_mermaid(cli):
    assert drawn(cli, GRAPH, "--format", "mermaid").stdout.strip().split("\n    ") == [
        "graph TD",
        'plan["plan"]',
        'write["write<br>for each of plan.parts"]',
        'check["check<br>when state.plan.kind == #34;a#124;b#34;"]',
        'Node_end["end"]',
        "plan --> write",
        "plan --> check",
        'write -->|"success"| Node_end',
        "check --> Node_end",
        'Phase1(["build"])',
        "Node_end -.-> Phase1",
    ]


@pytest.mark.parametrize("form", ["ascii", "mermaid"])
def test_a_delegation_loop_is_drawn(cli, form):
    assert (
        "built in, up to 7 turns" in drawn(cli, loop_files(budget={"max_loops": 7}), "--format", form).stdout
    )


@pytest.mark.parametrize(
    ("files", "told"),
    [
        ({"workflow.awp.yaml": "awp: 1.0\nworkflow: {name: bare}"}, "`orchestration`"),
        (graph_files({"a": ["b"], "b": ["a"]}), "wait for each other"),
    ],
)
def test_what_cannot_be_drawn_exits_with_1(cli, files, told):
    refused = drawn(cli, files)

    assert (refused.exit_code, told in refused.stderr) == (1, True)


NO_NEW_TOOLS = {"manager_controlled": ["instructions"]}


@pytest.mark.parametrize(
    ("files", "level"),
    [
        (graph_files(PAIR, agents={"second": {"output": {}}}), -1),
        (graph_files({"only": []}, agents={"only": {"output": {"format": "text"}}}), 0),
        (graph_files({"only": {"when": "state.go"}}), 1),
        (graph_files(PAIR), 1),
        (loop_files(worker_policy=NO_NEW_TOOLS), 2),
        (graph_files({"only": []}, manifest={"dynamic_tools": {"enabled": True}}), 3),
        (loop_files(budget={"max_depth": 1}, manifest={"observability": {"audit": {"enabled": True}}}), 3),
        (loop_files(worker_policy=NO_NEW_TOOLS, manifest={"observability": {"audit": {"enabled": True}}}), 4),
    ],
)
def test_compliance_passes_up_to_the_level_reached(cli, files, level):
    folder = write("flow", files)
    codes = [cli("compliance", folder, "--level", f"A{target}").exit_code for target in range(5)]
    unasked = cli("compliance", folder)

    assert codes == [int(target > level) for target in range(5)]
    assert unasked.exit_code == cli("compliance", folder, "--level", "l5").exit_code == codes[4]
    assert f"Achieved: {f'A{level}' if level >= 0 else 'no level'}" in unasked.stdout


def test_an_unknown_level_is_a_usage_error(cli):
    assert cli("compliance", write("flow", graph_files(PAIR)), "--level", "A9").exit_code == 2


@pytest.mark.parametrize("name", ["pack", "unpack", "visualize", "compliance"])
def test_awps_commands_exit_with_1_on_a_missing_path(cli, name):
    refused = cli(name, "nowhere")

    assert (refused.exit_code, "nowhere" in refused.stderr) == (1, True)
