import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from awp_celery.sandbox.process import ProcessGroup
from awp_celery.tools import mcp_servers
from awp_celery.tools.errors import ToolError
from awp_celery.tools.mcp_servers import server_tools
from tests.support.processes import processes_with, until
from tests.support.tool_bench import ToolBench

COMMAND = [sys.executable, str(Path(__file__).with_name("sample_mcp_server.py"))]


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


def bench_for(**server):
    return ToolBench(mcp_servers={"s": server})


def listing_error(**server):
    with bench_for(**server) as bench, pytest.raises(ToolError) as raised:
        server_tools(bench.scope, "s")
    return raised.value


def test_a_stdio_server(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENAI_API_KEY", "provider-key")
    with bench_for(command=COMMAND, env={"MARK": str(tmp_path)}, secrets=["MARK"]) as bench:
        tools = server_tools(bench.scope, "s")
        add = tools["s.add"]
        assert (add.description, add.parameters["required"]) == ("Add two numbers.", ["a"])
        assert (add.repeatable, add.read_only, tools["s.refuse"].repeatable) == (True, True, False)
        assert bench.call(add, a=2) == "3"
        assert bench.call(tools["s.variable"], name="OPENAI_API_KEY") == "unset"
        assert bench.scope.secrets.redact(bench.call(tools["s.variable"], name="MARK")) == "[redacted]"
        refusal = bench.error(tools["s.refuse"])
        assert refusal.status == 500 and "not today" in refusal.message

        first = bench.call(tools["s.process_id"])
        assert bench.error(tools["s.hang"], started=str(tmp_path / "started"), seconds=0.1).status == 408
        assert bench.call(tools["s.process_id"]) == first
        assert bench.error(tools["s.crash"]).status == 502
        assert bench.call(tools["s.process_id"]) != first
        bench.call(tools["s.start_child"])
    until(lambda: not processes_with(tmp_path), "the server and its child to end")

    with bench_for(command=COMMAND, env={"MARK": str(tmp_path)}, secrets=["MARK"]) as later:
        assert server_tools(later.scope, "s") is tools
        assert not processes_with(tmp_path)
        assert later.scope.secrets.redact(str(tmp_path)) == "[redacted]"


def test_an_http_server(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url, descriptor = f"http://127.0.0.1:{listener.getsockname()[1]}/mcp", listener.fileno()
        with (
            ProcessGroup([*COMMAND, str(descriptor)], env=os.environ, pass_fds=[descriptor]),
            bench_for(url=url, headers={"Authorization": "Bearer token-value"}) as bench,
            ThreadPoolExecutor(1) as pool,
        ):
            tools = server_tools(bench.scope, "s")
            assert bench.call(tools["s.header"], name="authorization") == "Bearer token-value"
            assert bench.scope.secrets.redact("token-value") == "[redacted]"
            assert listing_error(url=f"{url}/wrong").status == 502

            hanging = pool.submit(bench.error, tools["s.hang"], started=str(tmp_path / "started"))
            until((tmp_path / "started").exists)
            bench.scope.interrupt.fire()
            assert "interrupted" in hanging.result().message


def test_a_server_that_never_answers_is_stopped(tmp_path, monkeypatch):
    monkeypatch.setattr(mcp_servers, "_LISTING_SECONDS", 0.3)
    deaf = [sys.executable, "-c", "import signal; signal.pause()"]
    error = listing_error(command=deaf, env={"MARK": str(tmp_path)})
    assert error.status == 408 and "did not list its tools" in error.message
    until(lambda: not processes_with(tmp_path), "the server to end")


@pytest.mark.slow
def test_a_server_ends_with_a_killed_worker(tmp_path):
    deaf = [sys.executable, "-c", f"import signal; open({str(tmp_path / 'up')!r}, 'w'); signal.pause()"]
    worker = f"""
from awp_celery.tools.mcp_servers import server_tools
from tests.support.tool_bench import ToolBench
server_tools(ToolBench(mcp_servers={{"s": {{"command": {deaf!r}, "env": {{"MARK": {str(tmp_path)!r}}}}}}}).scope, "s")
"""
    with ProcessGroup([sys.executable, "-c", worker], env=os.environ, cwd=Path(__file__).parents[2]):
        until((tmp_path / "up").exists)
    until(lambda: not processes_with(tmp_path), "the server to end")


def test_unreachable_servers_name_the_cause(tmp_path):
    error = listing_error(command=[str(tmp_path / "absent")])
    assert error.status == 502 and "mcp_servers.s" in error.message and "cannot be started" in error.message
    assert listing_error().status == 503
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        error = listing_error(url=f"http://127.0.0.1:{deaf.getsockname()[1]}/mcp")
    assert error.status == 502 and "mcp_servers.s" in error.message


def test_a_missing_sdk_names_the_extra(monkeypatch):
    monkeypatch.delitem(sys.modules, "awp_celery.tools.mcp_session", raising=False)
    monkeypatch.setitem(sys.modules, "mcp", None)
    assert "awp-celery[mcp]" in listing_error(command=["unused"]).message
