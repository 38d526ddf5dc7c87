import ast
import os
from functools import cache
from pathlib import Path

import pytest

import awp_celery
from awp_celery.limits import Limits
from awp_celery.spec.bundle import read_folder
from awp_celery.spec.effects import NO_EFFECT, has_no_effect
from awp_celery.spec.load import load_workflow, validate
from awp_celery.spec.report import is_below
from awp_celery.spec.section import Section
from tests.support.folders import asker, complete, delegate, managed
from tests.support.schemas import fitting_answer

NAMES = sorted(path.name for path in Path(os.environ["CORPUS"], "workflows").iterdir())
# They describe a workflow to its readers.
NOTES = {"author", "license", "homepage", "repository", "tags", "autonomy"}
LOOP = managed(delegate("first", "second"), complete(), worker={"summary": "Found.", "confidence": 0.97})


@pytest.mark.parametrize("name", NAMES)
def test_every_workflow_completes(corpus, fleet, name):
    fleet.model.script = lambda call: LOOP(call) if asker(call) else fitting_answer(call)
    result = fleet.client.submit(corpus / "workflows" / name, "Explain the tides").result(120)

    assert (result.status, result.message) == ("complete", None)
    assert result.usage.tokens == fleet.model.billed_tokens


def declared(value, path=()):
    """Every key that a file sets, down to plain values."""
    if isinstance(value, Section):
        if getattr(value, "enabled", True) or "enabled" not in value.model_fields_set:
            for key in value.model_fields_set:
                yield from declared(getattr(value, key), (*path, key))
    elif isinstance(value, tuple) and value and isinstance(value[0], Section):
        for index, item in enumerate(value):
            yield from declared(item, (*path, index))
    elif value not in (None, "", (), {}):
        yield path, value


@cache
def attributes_read():
    trees = (ast.parse(path.read_text()) for path in Path(awp_celery.__file__).parent.rglob("*.py"))
    return {node.attr for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Attribute)}


@pytest.mark.parametrize("name", NAMES)
def test_every_key_is_read_or_warned_about(corpus, name):
    """A key that no code reads is found here even if the table of inert keys has no row for it."""
    folder = corpus / "workflows" / name
    workflow = load_workflow(read_folder(folder, Limits()), Limits())
    warnings = [problem for problem in validate(folder, Limits()) if problem.rule == "no-effect"]
    files = {"workflow.awp.yaml": workflow.manifest} | {
        f"{agent.folder}/agent.awp.yaml": agent.file for agent in workflow.agent_folders.values()
    }
    silent = []
    for file, model in files.items():
        said = " ".join(problem.message for problem in warnings if problem.file == file)
        for path, value in declared(model):
            if has_no_effect(type(model), path):
                row = next(row for row in NO_EFFECT if row.file is type(model) and is_below(path, row.key))
                if value not in row.unless and row.consequence not in said:
                    silent.append((file, path))
            elif path[-1] not in attributes_read() | NOTES:
                silent.append((file, path))

    assert silent == []
