"""A workflow's and an operator's functions, in the real subprocess."""

import os
import sys
from contextlib import closing
from textwrap import dedent

import pytest

import awp_celery
from awp_celery.sandbox.channel import Channel
from awp_celery.sandbox.process import ProcessGroup
from awp_celery.tools.custom import custom_tools
from awp_celery.tools.errors import ToolError
from awp_celery.tools.plugins import operator_tools
from tests.support.folders import write
from tests.support.tool_bench import ToolBench, workflow_of


def bench_in(folder, files, *flags):
    bench = ToolBench(workflow_of(files={path: dedent(text) for path, text in files.items()}))
    write(folder, bench.scope.workflow.bundle.files)

    def run_trusted(job, seconds):
        with closing(Channel(bench.scope.settings.limits)) as channel:
            descriptor = channel.theirs.fileno()
            argv = [sys.executable, "-P", *flags, "-m", "awp_celery.usercode.host", str(descriptor)]
            env = {"PYTHONPATH": os.pathsep.join([f"{awp_celery.__path__[0]}/..", str(folder / "installed")])}
            with ProcessGroup(argv, env=env, cwd=folder, pass_fds=[descriptor]) as child:
                channel.send({**job, "code": str(folder)}, seconds)
                report = channel.receive(seconds, lambda: child.exit_code() is None)
        if "failed" in report:
            raise ToolError(500, report["message"])
        return report["done"]

    bench.scope.run_trusted = run_trusted
    return bench


def call(bench, name, **arguments):
    return bench.call(custom_tools(bench.scope.workflow)[name], **arguments)["data"]


OWN_STUB = """
class FastMCP:
    def __init__(self, name): ...
    def tool(self, *args, **options): return lambda function: function
"""


@pytest.mark.parametrize("flags", [(), ("-S",)], ids=["with the SDK", "with no packages"])
@pytest.mark.parametrize(
    "header",
    [
        "from mcp.server.fastmcp import FastMCP",
        "from mcp.server.mcpserver import MCPServer as FastMCP",
        "from fastmcp import FastMCP",
        OWN_STUB,
    ],
)
def test_every_way_to_get_the_decorator(tmp_path, monkeypatch, header, flags):
    monkeypatch.setenv("MINE", "my-secret")
    monkeypatch.setenv("OTHER", "not-declared")
    source = f"""{header}
from mcp._shared import FACTOR
from _shared import OFFSET
app = FastMCP("mine")

@app.tool("my.scale", secrets=["MINE", "ABSENT"])
async def scale(n: int, *, _secrets=None):
    return {{"ok": True, "data": [n * FACTOR + OFFSET, _secrets]}}
"""
    files = {"mcp/__init__.py": "", "mcp/_shared.py": "FACTOR, OFFSET = 3, 1", "mcp/mine.py": source}
    bench = bench_in(tmp_path, files, *flags)
    assert call(bench, "my.scale", n=2) == [7, {"MINE": "my-secret"}]
    assert len(bench.warnings) == 1 and "ABSENT" in bench.warnings[0]


def test_a_module_written_for_the_sdk(tmp_path):
    source = """
        from mcp import ClientSession
        from mcp.server.fastmcp import Context, FastMCP
        from mcp.server.fastmcp.exceptions import ToolError
        from mcp.server.mcpserver import Image
        from mcp.types import ToolAnnotations
        from pydantic import BaseModel, Field

        mcp = FastMCP("mine")

        class Found(BaseModel):
            words: list[str]

        @mcp.resource("notes://all")
        def notes(): ...

        @mcp.tool(annotations=ToolAnnotations(readOnlyHint=True))
        async def find(ctx: Context, words: list[str] = Field(default_factory=list)):
            await ctx.info("looking")
            return Found(words=[*words, ClientSession.__name__])
    """
    assert call(bench_in(tmp_path, {"mcp/mine.py": source}), "mine.find") == {"words": ["ClientSession"]}


def test_failures_say_where(tmp_path):
    files = {
        "mcp/a.py": "import absent_package\n@app.tool('my.a')\ndef a(): ...",
        "mcp/b.py": "import fastmcp\napp = fastmcp.FastMCP()\n@app.tool('my.b')\ndef b(): return 1 / 0",
    }
    bench = bench_in(tmp_path, files)
    with pytest.raises(ToolError, match=r"my\.a cannot be loaded.*absent_package"):
        call(bench, "my.a")
    with pytest.raises(ToolError, match=r"ZeroDivisionError.*mcp/b\.py:4"):
        call(bench, "my.b")


def test_an_operators_tools(tmp_path, monkeypatch, caplog, request):
    files = {
        "installed/acme-1.dist-info/METADATA": "Name: acme\nVersion: 1",
        "installed/acme-1.dist-info/entry_points.txt": """
            [awp_celery.tools]
            crm.find = acme_tools:find
            crm.broken = acme_tools:absent
            undotted = acme_tools:find
        """,
        "installed/acme_tools.py": '''
            import os
            from typing import Optional

            def find(names: list[str], limit: Optional[int] = 2, *, _secrets):
                """Find customers."""
                return {"names": names[:limit], "secrets": _secrets, "process": os.getpid()}

            find.secrets, find.read_only = ["CRM_KEY"], True
        ''',
    }
    bench = bench_in(tmp_path, files)
    monkeypatch.setenv("CRM_KEY", "crm-secret")
    monkeypatch.syspath_prepend(tmp_path / "installed")
    operator_tools.cache_clear()
    request.addfinalizer(operator_tools.cache_clear)

    (tool,) = operator_tools().values()
    assert (tool.name, tool.description, tool.repeatable) == ("crm.find", "Find customers.", True)
    assert tool.parameters["properties"] == {
        "names": {"type": "array", "items": {"type": "string"}},
        "limit": {"type": "integer", "default": 2},
    }
    assert "crm.broken" in caplog.text and "undotted" in caplog.text
    data = bench.call(tool, names=["a", "b", "c"])["data"]
    assert (data["names"], data["secrets"]) == (["a", "b"], {"CRM_KEY": "crm-secret"})
    assert data["process"] != os.getpid()
