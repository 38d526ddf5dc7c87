"""Suite files, and the bundle that holds their workflows."""

import pytest

from awp_celery.authoring.checking import find_problems
from awp_celery.definition.loading.load import load_workflow
from awp_celery.definition.loading.parts import part_of
from awp_celery.definition.suite import InvalidSuite, bundle_of, read_suite
from awp_celery.fleet.submit.sources import workflow_at
from awp_celery.limits import Limits
from awp_celery.runlog.artifacts import NAMES
from awp_celery.settings import load_settings
from tests.support.folders import graph_files, loop_files, write

WHOLE = """\
name: research
description: Every key that AWP's suites have.
baseline_artifacts: {worker_pitfalls: 0}
tasks:
  - name: 2024
    task: Explain tides.
    model: large
    worker_model: small
    extra: {audience: children, metric: yes}
    weights: {eval: 0, critique: 0.7}
    budget: {max_loops: 5, max_total_tokens: 20_000}
  - {name: frost, task: Explain frost., workflow: loop, budget: {max_depth: 1}}
  - {name: rust, task: Explain rust., workflow: ./loop/workflow.awp.yaml}
  - {name: dew, task: Explain dew., workflow: graph}
"""


@pytest.fixture
def read(tmp_path):
    write(tmp_path / "loop", loop_files())
    write(tmp_path / "graph", graph_files({"writer": []}))
    write(tmp_path / "broken", graph_files({"writer": ["nobody"]}))

    def read(text, encoding="utf-8"):
        path = tmp_path / "a.suite.yaml"
        path.write_bytes(text.encode(encoding))
        return read_suite(path, Limits(), NAMES, workflow_at)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_key_is_read(read, encoding):
    suite = read(WHOLE.replace("\n", "\r\n"), encoding)
    first = suite.file.tasks[0]
    loop = suite.workflows[0].loop

    assert (first.name, first.model, first.worker_model) == ("2024", "large", "small")
    assert first.extra == {"audience": "children", "metric": True}
    assert first.weights.model_dump(exclude_none=True) == {"eval": 0, "critique": 0.7}
    assert (loop.budget.max_loops, loop.budget.max_total_tokens, loop.budget.max_wall_time) == (
        5,
        20_000,
        600,
    )
    assert (loop.critique.enabled, loop.planning.enabled, loop.diagnosis.enabled) == (True, True, True)


def test_each_workflow_is_in_the_bundle_once_and_runs_as_if_alone(read):
    suite = read(WHOLE)
    bundle, folders = bundle_of(suite.workflows)
    whole = load_workflow(bundle, Limits())

    assert len(folders) == 3
    for alone in suite.workflows:
        part = part_of(whole, {"folder": folders[alone.bundle.digest]}, Limits())
        assert (part.manifest, part.bundle, part.outermost) == (alone.manifest, alone.bundle, None)
    folder = folders[suite.workflows[1].bundle.digest]
    below = part_of(whole, {"folder": folder, "max_depth": 1, "nodes": ""}, Limits())
    assert (below.loop.budget.max_depth, below.outermost.name) == (1, "test-flow")


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("    model:", "    modle:", ":7: error: `tasks[0].modle` is not a known key. Did you mean `model`?"),
        ("eval: 0", "eval: -1", ":10: error: `tasks[0].weights.eval` is -1"),
        ("max_loops: 5", "max_loops: many", ":11: error: `tasks[0].budget.max_loops` is 'many'"),
        ("worker_pitfalls", "worker_pitfall", ":3: error: `worker_pitfall` is no artifact. Did you mean"),
        ("name: rust", "name: frost", ":13: error: Two tasks are named `frost`."),
        ("task: Explain dew., ", "", ":14: error: `tasks[3].task` is missing."),
        ("workflow: graph", "workflow: nowhere", "nowhere does not exist."),
        ("workflow: graph", "workflow: broken", "broken/workflow.awp.yaml:"),
        (
            "workflow: loop",
            "workflow: graph",
            ":12: error: `max_depth` caps a manager, and graph is a graph.",
        ),
        ("name: research", 'name: "research\\n"', ":1: error: This cannot name a suite."),
        ("audience", "task", ":9: error: `task` in the state"),
        (WHOLE[WHOLE.index("tasks:") :], "tasks: []", ":4: error: The suite has no tasks."),
    ],
)
def test_a_mistake_is_told_with_its_line(read, old, new, told):
    with pytest.raises(InvalidSuite) as refused:
        read(WHOLE.replace(old, new))
    assert str(refused.value).startswith("The suite has 1 error")
    assert told in str(refused.value)


@pytest.mark.parametrize("name", ["a.suite.yaml", "tasks.yml"])
def test_validate_takes_a_suite(tmp_path, name):
    path = tmp_path / name
    path.write_text("name: small\ntasks:\n  - {name: tides, task: Explain tides.}\n")
    assert find_problems(path, load_settings()) == []
    path.write_text("name: small\ntasks:\n  - {name: tides}\n")
    assert [(each.line, each.rule) for each in find_problems(path, load_settings())] == [(3, "required-key")]
