"""Every key that `awp-celery schema` prints is in the reference, with a meaning and with whether it acts."""

import json
import re
from collections import namedtuple

import pytest
import yaml
from jsonschema import Draft7Validator
from typer.testing import CliRunner

from awp_celery.cli.app import app
from awp_celery.cli.folders import FileKind
from awp_celery.definition.checks.inert_keys import NO_EFFECT
from awp_celery.definition.editor.schemas import FILES, schema_for
from awp_celery.definition.loading.load import validate
from awp_celery.limits import Limits
from docs.generator.markdown import anchor
from tests.docs.pages import ROOT, blocks
from tests.support.folders import write

EACH_KIND = pytest.mark.parametrize("kind", [kind.value for kind in FileKind])
Row = namedtuple("Row", "type default acts meaning")


def page_of(kind):
    return ROOT / f"docs/reference/{kind}-keys.md"


def rows_of(kind):
    """The committed page's rows, by the whole path of their keys."""
    rows = {}
    section = ""
    for line in page_of(kind).read_text().splitlines():
        if heading := re.match(r"##+ `(.*)`", line):
            section = f"{heading[1]}."
        elif key := re.match(r"\| \[?`(\w+)`", line):
            rows[section + key[1]] = Row(*(cell.strip() for cell in line.split("|")[2:-1]))
    return rows


def redirects_in(rows):
    """For each path that a row names as another spelling, or as having another section's keys: where to look."""
    redirects = {}
    for path, row in rows.items():
        section = path.rpartition(".")[0]
        for spelling in re.findall(r"`(.*?)`", row.meaning.partition("Also spelt")[2]):
            redirects[spelling if "." in spelling else f"{section}.{spelling}".lstrip(".")] = path
        if same := re.search(r"It has the keys of `(.*?)`", row.meaning):
            redirects[path] = same[1]
    return redirects


def look_up(path, rows, redirects):
    """The row that a reader finds for a path, or None."""
    if path in rows:
        return rows[path]
    starts = [start for start in redirects if f"{path}.".startswith((f"{start}.", f"{start}["))]
    if not starts:
        return None
    start = max(starts, key=len)
    return look_up(redirects[start] + path.removeprefix(start), rows, redirects)


def printed_keys(schema, path=""):
    for form in schema.get("anyOf", ()):
        yield from printed_keys(form, path)
    for name, key in schema.get("properties", {}).items():
        key_path = f"{path}.{name}".lstrip(".")
        yield key_path, key
        yield from printed_keys(key, key_path)
    for keyword, step in (("items", "[]"), ("additionalProperties", ".NAME")):
        if isinstance(schema.get(keyword), dict):
            yield from printed_keys(schema[keyword], path + step)


@EACH_KIND
def test_every_key_that_the_schema_prints_is_in_the_reference_with_a_meaning(kind):
    keys = dict(printed_keys(json.loads(CliRunner().invoke(app, ["schema", kind]).stdout)))
    rows = rows_of(kind)
    redirects = redirects_in(rows)

    assert keys
    assert [path for path in keys if look_up(path, rows, redirects) is None] == []
    assert [path for path, row in rows.items() if not (row.type and row.meaning.endswith("."))] == []
    assert [path for path, key in keys.items() if not key.get("description")] == []


@EACH_KIND
def test_the_keys_that_do_not_act_are_those_that_validate_warns_of(kind):
    rows = {path.replace("[]", ".*").replace("NAME", "*"): row for path, row in rows_of(kind).items()}
    warned_of = tuple(f"{row.key}." for row in NO_EFFECT if row.file is FILES[kind])

    plain_keys = {path: row for path, row in rows.items() if row.type != "section"}
    said_not_to_act = {path for path, row in plain_keys.items() if row.acts == "no"}

    assert said_not_to_act == {path for path in plain_keys if f"{path}.".startswith(warned_of)}


@EACH_KIND
def test_each_section_has_an_anchor_of_its_own_and_each_link_leads_to_one(kind):
    text = page_of(kind).read_text()
    anchors = [anchor(heading) for heading in re.findall(r"^##+ (.*)", text, re.MULTILINE)]

    assert len(anchors) == len(set(anchors))
    assert set(re.findall(r"\]\(#(.*?)\)", text)) <= set(anchors)


def test_a_row_has_the_type_the_default_and_the_other_spellings():
    rows = rows_of("workflow")
    reset = rows["security.circuit_breaker.reset_timeout"]

    assert (reset.type, reset.default, reset.acts) == ("number", "`60`", "yes")
    assert "Also spelt `recovery_timeout`" in reset.meaning
    assert rows["workflow.name"].default == "required"
    assert rows["workflow.author"].acts == "note"


def test_the_example_of_a_suite_fits_its_schema():
    (suite,) = blocks(page_of("suite"), "yaml")
    validator = Draft7Validator(schema_for("suite"))

    assert validator.is_valid(yaml.safe_load(suite))
    assert not validator.is_valid(yaml.safe_load(suite.replace("task:", "tusk:")))


def test_the_examples_at_the_top_make_a_valid_workflow(tmp_path):
    (manifest,), (agent,) = (blocks(page_of(kind), "yaml") for kind in ("workflow", "agent"))
    folder = write(tmp_path, {"workflow.awp.yaml": manifest, "agents/greeter/agent.awp.yaml": agent})

    assert list(validate(folder, Limits())) == []
