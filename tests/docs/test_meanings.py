"""The reference has everything that a user can name, and says what each thing means."""

import re
from itertools import pairwise

import pytest
from typer.main import get_command

import awp_celery
from awp_celery import testing
from awp_celery.cli.app import app
from awp_celery.runlog.events import Kind
from awp_celery.runlog.reasons import Reason
from awp_celery.settings import Settings
from awp_celery.web.app import routed_app
from docs.generator import commands, events, python_api, reasons, routes, settings
from docs.generator.catalogue import SAMPLE_SETTINGS
from docs.generator.markdown import UNWRITTEN, anchor
from tests.docs.pages import FENCED, ROOT


def all_routes():
    paths = routed_app().openapi()["paths"]
    return [f"{method.upper()} {path}" for path in paths for method in paths[path]]


def all_commands_and_flags():
    found = get_command(app).commands
    parameters = [each for command in found.values() for each in command.params if not each.hidden]
    return [*found, *(flag for each in parameters for flag in each.opts if flag.startswith("-"))]


NAMES = {
    settings: lambda: Settings.model_fields,
    commands: all_commands_and_flags,
    routes: all_routes,
    python_api: lambda: [*awp_celery.__all__, *testing.__all__],
    events: lambda: Kind,
    reasons: lambda: Reason,
}


@pytest.mark.parametrize("source", NAMES, ids=lambda source: source.__name__)
def test_everything_is_listed_with_its_meaning_and_each_reason_with_its_remedy(source):
    (page,) = source.pages().values()
    lines = [line for line in FENCED.sub("", page).splitlines() if line]
    unwritten = [
        line if line.startswith("|") else before for before, line in pairwise(lines) if UNWRITTEN in line
    ]

    assert [name for name in NAMES[source]() if f"`{name}`" not in page] == []
    assert not unwritten, (
        "Give each a docstring, a `help`, or a string below the field. Then run `make reference`."
    )


def test_a_reason_with_no_remedy_is_marked(monkeypatch):
    monkeypatch.setitem(reasons.COMPOSED, "new_reason", "Something happened.")

    assert f"| `new_reason` | Something happened. | {UNWRITTEN} |" in reasons.pages()["reasons.md"]


def test_the_sample_settings_are_what_the_generator_writes():
    assert SAMPLE_SETTINGS.read_text(encoding="utf-8") == settings.sample_file(), "Run `make reference`."


def test_the_openapi_document_has_scopes_and_meanings():
    document = routed_app().openapi()

    assert document["paths"]["/v1/runs/{run_id}/signals"]["post"]["x-scope"] == "approve"
    assert "x-scope" not in document["paths"]["/health"]["get"]
    assert "dollars" in document["components"]["schemas"]["Usage"]["properties"]["cost_usd"]["description"]


def test_each_page_that_the_product_names_exists():
    """This covers errors, `--help` and the files of a deployment, and the source's own comments too."""
    files = [ROOT / "docker-compose.yml"]
    for folder in ("awp_celery", "config", "workers"):
        files += [path for path in (ROOT / folder).rglob("*") if path.is_file() and path.suffix != ".pyc"]
    named = [
        (str(path.relative_to(ROOT)), page, heading)
        for path in files
        for page, heading in re.findall(
            r"(?<![\w/])(docs/[\w/-]+\.md)#?([\w-]*)", path.read_text(errors="ignore")
        )
    ]

    assert named
    assert [(where, page, heading) for where, page, heading in named if not _exists(page, heading)] == []


def test_the_help_says_where_the_manual_is():
    assert "docs/reference/commands.md" in get_command(app).epilog


def _exists(page, heading):
    if not (ROOT / page).is_file():
        return False
    headings = re.findall(r"^#+ (.*)", (ROOT / page).read_text(encoding="utf-8"), re.MULTILINE)
    return not heading or heading in map(anchor, headings)
