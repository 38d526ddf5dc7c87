"""Files as editors on other systems save them, and values as people type them."""

import unicodedata

import pytest

from awp_celery.definition.files.text import as_python_source, line_in_other_code_page
from awp_celery.definition.syntax import rule_names
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits
from awp_celery.settings import load_settings
from awp_celery.tools.secrets import Secrets
from tests.definition.support import (
    CONTRACT,
    MANIFEST,
    ONE_NODE,
    PROMPT,
    agent,
    errors,
    load,
    warnings,
    write,
)

WORDS = "Café “Größe” €"
ENCODINGS = ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]
SCHEMA = "agents/a/workflow/output_schema/output_schema.json"


def saved(text, encoding):
    return text.replace("\n", "\r\n").encode(encoding)


@pytest.mark.parametrize("encoding", [*ENCODINGS, "utf-8"])
@pytest.mark.parametrize(
    "first", ["", "# -*- coding: utf-8 -*-\n", "#!/usr/bin/env python\n# coding=ascii\n"]
)
def test_python_is_importable_whatever_it_wrongly_declares(encoding, first):
    names = {}
    exec(as_python_source(saved(f"{first}words = '{WORDS}'\n", encoding)), names)

    assert names["words"] == WORDS


def test_the_encoding_that_python_declares_is_believed():
    source, names = "# coding: cp1251\nclass Agent:\n    words = 'Привет'\n".encode("cp1251"), {}
    workflow = load(extra={"agents/a/agent.py": source})
    exec(workflow.bundle.importable_files["agents/a/agent.py"], names)

    assert (names["Agent"].words, workflow.warnings) == ("Привет", ())


@pytest.mark.parametrize(
    ("text", "encoding", "line"),
    [
        ("テスト", "cp932", 2),
        ("辉介撤瞪辉", "gbk", 2),
        ("była", "cp1250", 2),
        ("générée, l’été… “à” ¿qué? m³", "cp1252", None),
    ],
)
def test_other_code_pages_are_told_from_western_text(text, encoding, line):
    assert line_in_other_code_page(f"a\n{text}".encode(encoding)) == line


def test_a_garbled_file_warns_wherever_it_is():
    workflow = load(extra={"prompts/shared.md": "Привет".encode("cp1251")})

    assert [problem.file for problem in warnings(workflow, rule_names.ENCODING)] == ["prompts/shared.md"]


@pytest.mark.parametrize(
    "written", [r"texts\new.md", r'"texts\new.md"', "Texts/NEW.md", unicodedata.normalize("NFD", "à b.md")]
)
def test_a_path_is_found_as_windows_and_macos_would(written):
    files = dict.fromkeys(["agents/a/texts/new.md", "agents/a/à b.md"], "Found.")
    workflow = load(extra=files | agent("a", f"prompt:\n  system: {written}\n{CONTRACT}"))

    assert (workflow.agents["a"].system_prompt, workflow.warnings) == ("Found.", ())


def test_names_may_be_listed_without_brackets_but_text_is_not_split():
    tools = "capabilities:\n  tools:\n    denied: shell.*, file.write\n"
    graph = "orchestration:\n  graph:\n  - {id: a}\n  - {id: b}\n  - id: c\n    depends_on: a, b\n"
    workflow = load(graph, agent("a", f"{tools}prompt:\n  additional: Short, exact\n"))

    assert workflow.agents["a"].file.capabilities.tools.denied == ("shell.*", "file.write")
    assert workflow.agents["a"].additional == ("Short, exact",)
    assert [edge.agent for edge in workflow.nodes["c"].depends_on] == ["a", "b"]


def test_a_number_that_stands_for_text_keeps_its_digits():
    executor = (
        "executor: {type: cli, max_tokens: 1_000, command: [py, 3.10, +49], env: {V: 1.10, ON: true}}\n"
    )
    read = load(extra=agent("a", PROMPT + CONTRACT + executor)).agents["a"].file.executor

    assert (read.command, read.env, read.max_tokens) == (
        ("py", "3.10", "+49"),
        {"V": "1.10", "ON": "true"},
        1000,
    )


@pytest.mark.parametrize(
    ("file", "text", "line", "cause"),
    [
        (MANIFEST, "awp:\xa01.0.0\n\nworkflow: {}", 1, "no-break"),
        (MANIFEST, "awp: 1.0.0\nworkflow:\n\xa0\xa0name: a", 3, "no-break"),
        (MANIFEST, "```yaml\nawp: 1.0.0\n```", 1, "Markdown fence"),
        (MANIFEST, "awp: 1.0.0\n<<<<<<< HEAD\nworkflow: {}", 2, "merge conflict"),
        (MANIFEST, 'awp: 1.0.0\nenv: "C:\\Users\\me"', 2, "backslash"),
        (MANIFEST, "# nothing yet\n", None, "is empty"),
        (SCHEMA, '{\n// the root\n"type": "object"}', 2, "no comments"),
        (SCHEMA, '{\n"type": "object",}', 2, "no comma"),
        (SCHEMA, "{\n'type': 1}", 2, "double quotes"),
        (SCHEMA, '{"type": "object",\n"type": "array"}', 2, "set twice"),
        (SCHEMA, '{"maximum": 1e999}', None, "not a JSON number"),
        (SCHEMA, '{"title": "\\ud800"}', None, "surrogate"),
        (SCHEMA, '{"allOf": [{"$ref": "#"}]}', None, "back to itself"),
        (SCHEMA, "", 1, "empty"),
    ],
)
def test_a_refusal_gives_file_line_and_cause(file, text, line, cause):
    (problem,) = errors(ONE_NODE, {file: text})

    assert (problem.file, problem.line) == (file, line)
    assert cause in problem.message


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("name", "text"),
    [
        (".env", f"# é\nA={WORDS}\nB=+4_9\nC=True\n"),
        ("secrets.yml", f"secrets:\n  A: {WORDS}\n  B: +4_9\n  C: True\n"),
    ],
)
def test_secrets_are_read_as_written(tmp_path, encoding, name, text):
    file = write(tmp_path / "mes clés", {name: saved(text, encoding)}) / name

    assert Secrets([file], Limits()).pick("ABC") == {"A": WORDS, "B": "+4_9", "C": "True"}


@pytest.mark.parametrize(
    ("name", "content", "told"),
    [
        (".env", "A=1\n\nset B=hunter2\n", "line 3"),
        (".env", 'A="hunter2\nB=1\n', "line 1"),
        (".env", "# ключи\nA=hunter2пароль\n".encode("cp1251"), ":2: .*UTF-8"),
        ("secrets.yaml", "secrets:\n  A: hunter2\n  A: b", "line 3.*already set on line 2"),
        ("secrets.yaml", "secrets:\n  A: *hunter2", "line 2"),
    ],
)
def test_a_secret_that_would_be_lost_or_garbled_is_refused_unseen(tmp_path, name, content, told):
    with pytest.raises(InvalidInput, match=told) as refusal:
        Secrets([write(tmp_path, {name: content}) / name], Limits())

    assert "hunter2" not in str(refusal.value)


def settings_from(folder, monkeypatch, content):
    monkeypatch.setenv("AWP_CONFIG", str(write(folder, {"mes réglages.yml": content}) / "mes réglages.yml"))
    return load_settings()


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_settings_as_people_type_them(tmp_path, monkeypatch, encoding):
    text = (
        f"search_url: {WORDS}\napi_token: 12345\nlog_format: JSON\nconcurrency: '3'\nallow_pip_install: yes\n"
        "limits:\n  nodes:\n  yaml_values: 1_000\nwebhook:\nmcp_servers: {a: {command: serve, env: {PORT: 80}}}\n"
    )
    monkeypatch.setenv("AWP_QUEUE", "jobs\r")
    read = settings_from(tmp_path, monkeypatch, saved(text, encoding))
    server = read.mcp_servers["a"]

    assert (read.search_url, read.api_token.get_secret_value(), read.log_format) == (WORDS, "12345", "json")
    assert (read.concurrency, read.allow_pip_install, read.queue) == (3, True, "jobs")
    assert read.limits == Limits(yaml_values=1000)
    assert (server.command, server.env["PORT"].get_secret_value()) == (("serve",), "80")


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (
            "queue: a\nwebhook:\n  retrys: 1",
            ":3: There is no setting named webhook.retrys. Did you mean `retries`",
        ),
        ("queue: a\nconcurrency: true", ":2: Setting concurrency"),
        ("lease_seconds: inf", ":1: .*finite"),
        ("queue: a\nqueue: b", ":2: .*already set"),
    ],
)
def test_a_wrong_setting_gives_its_line(tmp_path, monkeypatch, text, told):
    with pytest.raises(InvalidInput, match=f"réglages.yml{told}"):
        settings_from(tmp_path, monkeypatch, text)
