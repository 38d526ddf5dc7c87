"""The schemas for editors accept both dialects, and refuse mistakes."""

import os
from pathlib import Path

import pytest
import yaml
from jsonschema import Draft7Validator

from awp_celery.definition.editor.key_help import KEY_HELP
from awp_celery.definition.editor.schemas import schema_for
from awp_celery.definition.loading.load import validate
from awp_celery.definition.models.section import Section
from awp_celery.limits import Limits
from tests.definition.support import HEADER, agent

ROOTS = [Path(__file__).parents[2] / "examples"]
if os.environ.get("CORPUS"):
    ROOTS.append(Path(os.environ["CORPUS"]))
VALIDATORS = {kind: Draft7Validator(schema_for(kind)) for kind in ("workflow", "agent")}
AGENT = agent(body="").popitem()[1]


def faults(kind, text):
    return list(VALIDATORS[kind].iter_errors(yaml.safe_load(text)))


@pytest.mark.parametrize("kind", VALIDATORS)
def test_every_published_file_fits_unless_validate_names_an_unknown_key(kind):
    Draft7Validator.check_schema(schema_for(kind))
    files = [file for root in ROOTS for file in root.rglob(f"{kind}.awp.yaml")]

    assert files
    for file in files:
        unknown = [problem for problem in validate(file, Limits()) if problem.rule == "unknown-key"]
        messages = [fault.message for fault in faults(kind, file.read_text())]
        if unknown:
            messages = [message for message in messages if "not match any" not in message]
        assert messages == []


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        ("workflow", "orchestration: {execution: {on_error: stop, timeout_per_agent: 30}}"),
        (
            "workflow",
            "orchestration: {graph: [{id: b, depends_on: a, retry: {max_attempts: 2}, timeout: 3d}]}",
        ),
        ("workflow", "orchestration: {graph: [{id: b, depends_on: [{id: a, condition: failure}]}]}"),
        ("workflow", "orchestration: {graph: [{id: b, fan_out: {source: a.b, fan_in: {strategy: concat}}}]}"),
        ("workflow", "security: {rate_limiting: {max_per_minute: 5}, audit: {export_path: a}}"),
        ("workflow", "memory: {tiers: {working: {type: file}}, long_term: true, episodic_enabled: false}"),
        ("workflow", "state:\nx-shared: {a: 1}"),
        ("agent", "model: gpt-5-mini\noutput: {contract: {answer: str}}"),
        ("agent", "model: {temperature: 0}\noutput: {contract: {type: object, required: [a]}}"),
        ("agent", "output: {schema: a.json, validation: {strict: true, on_failure: warn}}"),
    ],
)
def test_both_dialects_fit(kind, text):
    assert faults(kind, (HEADER if kind == "workflow" else AGENT) + text) == []


@pytest.mark.parametrize(
    ("kind", "text", "place"),
    [
        ("workflow", "orchestration: {execution: {scheduler: fifo}}", "$.orchestration.execution.scheduler"),
        ("workflow", "orchestration: {execution: {on_error: panic}}", "$.orchestration.execution.on_error"),
        ("workflow", "orchestration: {graph: [{id: a, depend_on: b}]}", "$.orchestration.graph[0]"),
        ("workflow", "orchestration: {graph: [{agent: a}]}", "$.orchestration.graph[0]"),
        (
            "workflow",
            "orchestration: {run_budget: {max_cost_usd: -1}}",
            "$.orchestration.run_budget.max_cost_usd",
        ),
        ("agent", "output: {format: xml}", "$.output.format"),
        ("agent", "output: {contract: {answer: {type: word}}}", "$.output.contract"),
    ],
)
def test_mistakes_do_not_fit(kind, text, place):
    found = faults(kind, (HEADER if kind == "workflow" else AGENT) + text)

    assert [fault.json_path for fault in found] == [place]


def test_keys_say_what_they_do_or_that_they_do_nothing():
    keys = schema_for("agent")["properties"]

    assert "text itself" in keys["prompt"]["properties"]["system"]["description"]
    assert keys["preprocessor"]["description"].startswith("No effect here")


def test_help_is_for_models_that_exist():
    def names(model):
        return {model.__name__}.union(*map(names, model.__subclasses__()))

    assert KEY_HELP.keys() <= names(Section)
