"""Every page's links lead somewhere, what it names exists, and its examples are well formed."""

import ast
import json
import re
import subprocess
import tomllib
from functools import cache
from importlib import import_module

import pytest
import yaml
from celery.app.defaults import DEFAULTS as CELERY_SETTINGS
from celery.bin.celery import celery
from typer.main import get_command

from awp_celery.cli.app import app
from awp_celery.definition.loading.load import validate
from awp_celery.limits import Limits
from awp_celery.settings import S3Access, Settings, Webhook, load_settings
from tests.docs.pages import FENCED, HANDWRITTEN, PAGES, ROOT, TYPED_PAGES, blocks, name_of
from tests.support.folders import agent_files, graph_files, write

EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=name_of)
DEPLOYMENT = [ROOT / "docker-compose.yml", *ROOT.glob("config/*.*"), *ROOT.glob("workers/*.*")]
COMMANDS = get_command(app).commands
AGENT_KEYS = {"model", "vision", "runtime", "executor", "output", "prompt", "capabilities"}
NODE_KEYS = {"loop", "fan_out"}
# A fragment lacks the nodes and files that it names, so other rules may fail.
RULES_OF_FORM = ("yaml", "value", "unknown-key", "no-effect", "two-spellings", "expression")


def prose(page):
    return FENCED.sub("", page.read_text())


def code(page):
    """The spans in its text, and the lines of its shell examples."""
    lines = [line.partition(" #")[0] for block in blocks(page, "sh") for line in block.splitlines()]
    return re.findall(r"`([^`]+)`", prose(page)) + lines


def links(page):
    return re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def flags_of(*commands):
    commands += tuple(each for group in commands for each in getattr(group, "commands", {}).values())
    return {flag for command in commands for parameter in command.params for flag in parameter.opts}


@cache
def words_in(*folders):
    files = [path for folder in folders for path in (ROOT / folder).rglob("*.*") if path.suffix != ".pyc"]
    return set(re.findall(r"\w+", " ".join(path.read_text(errors="ignore") for path in files)))


@EACH_PAGE
def test_links_and_paths_lead_somewhere(page):
    for name, anchor in links(page):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
    paths = re.findall(
        r"(?<![\w/.-])(?:awp_celery|benchmarks|config|docs|examples|tests|workers)/[\w@./-]*",
        " ".join(code(page)),
    )
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_index_lists_every_page():
    index = ROOT / "docs/index.md"
    listed = {(index.parent / name).resolve() for name, _ in links(index)}

    assert set(ROOT.glob("docs/**/*.md")) - listed == {index}


@EACH_PAGE
def test_commands_and_their_flags_exist(page):
    for span in code(page):
        if called := re.search(r"\bawp-celery ([a-z][\w-]*)(.*)", span):
            assert called[1] in COMMANDS, span
            command = celery.commands["worker"] if called[1] == "worker" else COMMANDS[called[1]]
            assert set(re.findall(r"(?<=[ \[])--?[a-zA-Z][\w-]*", called[2])) <= flags_of(command), span
        elif target := re.match(r"make (?:\S+=\S+ )*([\w-]+)", span):
            assert f"\n{target[1]}:" in (ROOT / "Makefile").read_text(), span


@pytest.mark.parametrize("page", PAGES + DEPLOYMENT, ids=name_of)
def test_settings_and_variables_exist(page):
    names = [
        *Settings.model_fields,
        *(f"limits__{name}" for name in Limits.model_fields),
        *(f"webhook__{name}" for name in Webhook.model_fields),
        *(f"archive_s3__{name}" for name in S3Access.model_fields),
    ]
    known = {f"AWP_{name.upper()}" for name in names} | words_in("awp_celery")

    assert set(re.findall(r"\bAWP_\w+", page.read_text())) - known == set()
    assert set(re.findall(r"`limits\.(\w+)", page.read_text())) <= set(Limits.model_fields)


@pytest.mark.parametrize("page", HANDWRITTEN, ids=name_of)
def test_the_keys_and_reasons_that_it_names_are_in_the_code(page):
    spans = [span for span in re.findall(r"`([^`]+)`", prose(page)) if re.fullmatch(r"[a-z_.]+", span)]
    named = {word for span in spans if not span.endswith(".py") for word in span.split(".") if "_" in word}

    known = words_in("awp_celery", "benchmarks", "tests") | set(CELERY_SETTINGS)

    assert {word for word in named if not {word, word.lstrip("_")} & known} == set()  # a suffix starts so


@EACH_PAGE
def test_examples_parse_and_their_imports_exist(page):
    for block in blocks(page, "sh"):
        assert subprocess.run(["sh", "-n"], input=block, text=True).returncode == 0, block
    for block in blocks(page, "toml"):
        assert tomllib.loads(block)
    for block in blocks(page, "json"):
        objects = re.split(r"\n(?=\{)", block)
        assert all(isinstance(json.loads(each), dict) for each in objects)
    for block in blocks(page, "python"):
        for node in ast.walk(ast.parse(block)):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("awp_celery"):
                assert {name.name for name in node.names} <= set(import_module(node.module).__all__)


@pytest.mark.parametrize(
    "page", [page for page in HANDWRITTEN if blocks(page, "yaml") and page not in TYPED_PAGES], ids=name_of
)
def test_yaml_examples_are_understood(page, tmp_path, monkeypatch):
    for block in blocks(page, "yaml"):
        written = yaml.safe_load(block)
        if "tasks" in written:  # It is a suite file.
            continue
        if "awp" in written or "awp_agent" in written:  # test_opening_folders.py runs the whole files.
            continue
        parts = {"graph": written} if isinstance(written, list) else written
        for key, value in parts.items():
            if key in Settings.model_fields:
                monkeypatch.setenv("AWP_CONFIG", str(write(tmp_path, {"own.yaml": block}) / "own.yaml"))
                assert getattr(load_settings(), key).keys() == value.keys()
                continue
            path, text = _file_with(key, value)
            problems = validate(write(tmp_path / key, {path: text}) / path, Limits())
            assert [str(each) for each in problems if each.rule in RULES_OF_FORM] == [], block


def _file_with(key, value):
    """A whole agent file or manifest around the fragment."""
    if key in AGENT_KEYS:
        return "agent.awp.yaml", *agent_files("one", {key: value}).values()
    manifest = yaml.safe_load(
        graph_files({"one": {key: value} if key in NODE_KEYS else []})["workflow.awp.yaml"]
    )
    if key == "graph":
        manifest["orchestration"]["graph"] = value
    elif key not in NODE_KEYS:
        manifest[key] = manifest.get(key, {}) | value
    if manifest["orchestration"].get("engine") == "delegation_loop":
        del manifest["orchestration"]["graph"]
    return "workflow.awp.yaml", yaml.safe_dump(manifest)
