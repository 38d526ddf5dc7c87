"""Small workflows, written in the tests that use them."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from textwrap import dedent
from typing import Any, get_args, get_origin

import pytest
from pydantic import BaseModel

from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.loading.load import load_workflow
from awp_celery.definition.syntax.problems import InvalidWorkflow, Problem
from awp_celery.definition.workflow import Workflow
from awp_celery.limits import Limits

Files = Mapping[str, str | bytes]

MANIFEST = "workflow.awp.yaml"
HEADER = 'awp: "1.0.0"\nworkflow: {name: demo, version: "1.0.0", description: A demo.}\n'
ONE_NODE = "orchestration: {graph: [{id: a}]}\n"
PROMPT = "prompt: {system: Be brief and exact.}\n"
CONTRACT = "output: {contract: {answer: {type: string}, confidence: {type: number, required: true}}}\n"


def agent(name: str = "a", body: str = PROMPT + CONTRACT) -> dict[str, str]:
    """The file of one agent, under its path. Its body starts on line 3."""
    identity = f'awp_agent: "1.0.0"\nidentity: {{id: {name}, role: helper, description: Helps.}}\n'
    return {f"agents/{name}/agent.awp.yaml": identity + dedent(body).lstrip("\n")}


def folder(body: str = ONE_NODE, extra: Files | None = None) -> dict[str, bytes]:
    """The files of a workflow: a manifest whose body starts on line 3, and the agents a, b and c."""
    manifest = HEADER + dedent(body).lstrip("\n")
    files: Files = {MANIFEST: manifest, **agent("a"), **agent("b"), **agent("c"), **(extra or {})}
    return {path: data.encode() if isinstance(data, str) else data for path, data in files.items()}


def load(body: str = ONE_NODE, extra: Files | None = None) -> Workflow:
    return load_workflow(Bundle(folder(body, extra)), Limits())


def errors(body: str = ONE_NODE, extra: Files | None = None) -> list[Problem]:
    """The errors of a workflow that must fail to load."""
    with pytest.raises(InvalidWorkflow) as raised:
        load(body, extra)
    return [problem for problem in raised.value.problems if problem.severity == "error"]


def warnings(workflow: Workflow, rule: str) -> list[Problem]:
    return [problem for problem in workflow.warnings if problem.rule == rule]


def keys_of(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, type[BaseModel]]]:
    """Every dotted key below a model, with the model that has it. `*` stands for any item."""
    for name, field in model.model_fields.items():
        yield prefix + name, model
        for inner, steps in _models_in(field.annotation):
            yield from keys_of(inner, f"{prefix}{name}.{steps}")


def _models_in(annotation: Any, steps: str = "") -> Iterator[tuple[type[BaseModel], str]]:
    origin = get_origin(annotation)
    if not origin and isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation, steps
    if origin in (tuple, dict):
        steps += "*."
    for argument in get_args(annotation):
        yield from _models_in(argument, steps)


def write(root: Path, files: Files) -> Path:
    for path, data in files.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(data.encode() if isinstance(data, str) else data)
    return root
