"""What an MCP server answers, logs and lists reaches the step whole."""

import base64
import sys
from pathlib import Path

import pytest

from awp_celery.tools.mcp_servers import server_tools
from tests.support.tool_bench import ToolBench

PLAIN_SERVER = [sys.executable, str(Path(__file__).with_name("plain_mcp_server.py"))]
PICTURE = b"GIF89a\x01\x00\x01\x00"


@pytest.fixture(scope="module")
def bench():
    with ToolBench(mcp_servers={"s": {"command": PLAIN_SERVER}}) as bench:
        yield bench


def tool(bench, name):
    return server_tools(bench.scope, "s")[f"s.{name}"]


def texts(*given):
    return [{"type": "text", "text": each} for each in given]


def encoded(data):
    return base64.b64encode(data).decode()


@pytest.mark.slow
def test_every_page_of_tools_is_read_and_any_name_can_be_called(bench):
    assert len(server_tools(bench.scope, "s")) == 5
    assert bench.call(tool(bench, "v2/find.by name"), _id=None, _secrets=1) == {"_id": None}


@pytest.mark.parametrize(
    ("said", "structured", "data"),
    [
        (["one", "two"], None, "one\ntwo"),
        ([""], None, ""),
        (['{"a": 1}'], None, '{"a": 1}'),
        ([], {"a": None}, {"a": None}),
        (['{\n "a": 1}'], {"a": 1}, {"a": 1}),
        (["hello"], {"result": "hello"}, "hello"),
        (["a", "2"], {"result": ["a", 2]}, {"result": ["a", 2]}),
        (["1 row"], {"rows": [7]}, {"text": "1 row", "structured": {"rows": [7]}}),
    ],
)
def test_text_and_structured_content_arrive_and_neither_twice(bench, said, structured, data):
    assert bench.call(tool(bench, "answer"), content=texts(*said), structuredContent=structured) == data


def test_resources_arrive_and_binary_ones_are_files(bench):
    content = [
        *texts("Here."),
        {"type": "image", "mimeType": "image/gif", "data": encoded(PICTURE)},
        {"type": "resource_link", "uri": "db://a", "name": "a", "description": "The first"},
        {"type": "resource", "resource": {"uri": "db://b", "text": "words"}},
        {"type": "resource", "resource": {"uri": "db://c", "blob": encoded(b"\0\1")}},
        {"type": "audio", "mimeType": "audio/wav", "data": encoded(b"RIFF")},
        {"type": "audio", "mimeType": "audio/wav", "data": "x"},
    ]
    result = bench.call(tool(bench, "answer"), content=content)

    link, text, blob, audio, broken = result["data"]["resources"]
    assert (result["ok"], result["data"]["text"]) == (True, "Here.")
    assert link == {"uri": "db://a", "name": "a", "description": "The first"}
    assert text == {"uri": "db://b", "text": "words"}
    kept = [*result["pictures"], blob["path"], audio["path"]]
    assert [bench.scope.files.read(path) for path in kept] == [PICTURE, b"\0\1", b"RIFF"]
    assert audio["path"].endswith(".wav") and "base64" in broken["error"]


def test_an_error_keeps_its_structured_content(bench):
    answer = {"content": texts("No such row."), "structuredContent": {"code": 7}, "isError": True}
    error = bench.error(tool(bench, "answer"), **answer)
    assert (error.status, error.message, error.data) == (500, "No such row.", {"code": 7})


def test_half_a_character_is_refused_before_it_is_sent(bench):
    assert bench.error(tool(bench, "echo"), text="\ud83d").status == 400


def test_what_a_server_writes_and_logs_is_given_to_the_step_once(bench):
    printed = []
    bench.scope.printed = lambda source, text: printed.append((source, text))
    for said in ("first", "second"):
        bench.call(tool(bench, "log"), stderr=said)

    assert printed == [
        ("MCP server s", f'{said}\nWARNING db: {{"slow": 1}}\n') for said in ("first", "second")
    ]


def test_a_servers_secrets_are_masked_and_its_other_settings_are_not():
    server = {
        "command": [*PLAIN_SERVER, "--api-key", "from-a-flag", "--mode", "verbose"],
        "env": {"NODE_ENV": "production", "LICENCE": "declared-one"},
        "secrets": ["LICENCE"],
    }
    with ToolBench(mcp_servers={"s": server}) as bench:
        server_tools(bench.scope, "s")
        masked = bench.scope.secrets.redact("from-a-flag verbose production declared-one")
    assert masked == "[redacted] verbose production [redacted]"


def test_a_declared_secret_must_be_one_of_the_servers_settings():
    with pytest.raises(ValueError, match="must list names"):
        ToolBench(mcp_servers={"s": {"command": ["x"], "env": {"LICENCE": "a"}, "secrets": ["LICENSE"]}})
