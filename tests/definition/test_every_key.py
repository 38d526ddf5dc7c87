"""A key that is parsed must act or warn. This covers both YAML files and the operator's settings.

A key counts as acting if some module reads an attribute of its name. If that name is one word, or several
models have it, the module must also name the section or its model. So one `enabled` does not excuse another.
"""

import ast
from collections import defaultdict
from functools import cache
from pathlib import Path

import pytest

import awp_celery
from awp_celery.definition.checks.inert_keys import NO_EFFECT, has_no_effect, only_describes
from awp_celery.definition.models.agent_file import AgentFile
from awp_celery.definition.models.manifest import Manifest
from awp_celery.definition.models.orchestration import Node
from awp_celery.definition.models.section import Section
from awp_celery.definition.syntax import rule_names
from awp_celery.settings import Settings
from tests.definition.support import keys_of, load, warnings

# Keys that start like this are read by `getattr` or `model_dump`, which the scan cannot see.
READ_WHOLE = (
    "models.*.",
    "workflow.settings",
    "orchestration.run_budget.",
    *(
        f"orchestration.{loop}.budget.{cap}"
        for loop in ("delegation_loop", "graph.*.config")
        for cap in ("max_total_tokens", "max_wall_time", "max_tool_calls")
    ),
    "orchestration.growth.",
    "orchestration.subworkflows.*.input_mapping",
    "orchestration.subworkflows.*.output_mapping",
    "security.rate_limit.max_",
    "security.rate_limit.per_agent.",
)


@cache
def modules():
    """For each module: the attributes that it reads, and every name that it uses."""
    found = []
    for path in Path(awp_celery.__file__).parent.rglob("*.py"):
        read, named = set(), set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            match node:
                case ast.Call(ast.Attribute(attr="check" | "add"), [ast.Constant(limit), _, _]):
                    read.add(limit)
                case ast.Attribute(attr=name):
                    read.add(name)
                case ast.Name(name, ast.Load()) | ast.ClassDef(name):
                    named.add(name)
        found.append((read, read | named))
    return found


def steps_of(key):
    return key.replace(".*", "").split(".")


def idle_keys(file, model=None):
    """The keys of a file that neither act nor warn. `model` takes the place of the file's own model."""
    keys = dict(keys_of(model or file))
    sections = {tuple(steps_of(key)[:-1]) for key in keys}
    # The names by which a module can refer to each model: that of its class, and those of its sections.
    names = defaultdict(set)
    for key, owner in keys.items():
        steps = [file.__name__.lower(), *steps_of(key)]
        names[owner] |= {owner.__name__, steps[-2]}

    if Node in names:
        names[Node].add("node")  # A step reads the keys of its node through `attempt.node`.

    def is_section(key):
        return tuple(steps_of(key)) in sections

    def is_read(key):
        name = key.rpartition(".")[2]
        is_unique = sum(name in owner.model_fields for owner in names) == 1 and "_" in name
        owner_names = names[keys[key]]
        return any(name in read and (is_unique or owner_names & named) for read, named in modules())

    def is_excused(key):
        is_note = only_describes(file, key)
        return is_note or key.startswith(READ_WHOLE) or has_no_effect(file, tuple(key.split(".")))

    return [key for key in keys if not (is_section(key) or is_excused(key) or is_read(key))]


@pytest.mark.parametrize("file", [Manifest, AgentFile, Settings])
def test_every_key_acts_or_warns(file):
    assert idle_keys(file) == [], "Read each of these keys somewhere, or list it in checks/inert_keys.py."


def test_a_key_that_nothing_reads_is_found_even_under_a_common_name():
    class Ornament(Section):
        enabled: bool = False

    class Larger(Manifest):
        ornament: Ornament = Ornament()
        sparkle: int = 0

    assert idle_keys(Manifest, Larger) == ["ornament.enabled", "sparkle"]


def test_every_key_without_effect_exists():
    keys = {file: dict(keys_of(file)) for file in (Manifest, AgentFile)}

    assert [row.key for row in NO_EFFECT if row.key not in keys[row.file]] == []


@pytest.mark.parametrize(
    ("body", "key"),
    [
        ("{graph: [{id: t, type: delegation_loop, config: {digest_mode: llm}}]}", "config.digest_mode"),
        ("{engine: delegation_loop, delegation_loop: {token_budget_reservation: no}}", "token_budget"),
        ("{engine: delegation_loop, degradation: [{agent: a}]}", "orchestration.degradation"),
        ("{engine: delegation_loop, subworkflows: [{name: a, ref: a}]}", "orchestration.subworkflows"),
        ("{graph: [{id: a}]}\nsandbox: {enabled: false}", "sandbox.enabled"),
    ],
)
def test_a_key_without_effect_warns_wherever_its_section_is(body, key):
    (warning,) = warnings(load(f"orchestration: {body}"), rule_names.NO_EFFECT)

    assert key in warning.message
