"""A workflow's and an operator's functions, in the real subprocess."""

import json
import os
import random
import sys
from contextlib import closing
from textwrap import dedent

import pytest

import awp_celery
from awp_celery.sandbox.channel import Channel
from awp_celery.sandbox.process import ProcessGroup
from awp_celery.tools.errors import ToolError
from awp_celery.tools.imported_files import workflow_tools
from awp_celery.tools.plugins import load_plugins, operator_tools
from tests.support.folders import write
from tests.support.tool_bench import ToolBench, workflow_of


def bench_in(folder, files, *flags):
    bench = ToolBench(workflow_of(files={path: dedent(text) for path, text in files.items()}))
    write(folder, bench.scope.workflow.bundle.files)

    bench.jobs = []

    def run_trusted(job, seconds):
        bench.jobs.append(job["job"])
        with closing(Channel(bench.scope.settings.limits)) as channel:
            descriptor = channel.theirs.fileno()
            argv = [sys.executable, "-P", *flags, "-m", "awp_celery.usercode.host", str(descriptor)]
            env = {"PYTHONPATH": os.pathsep.join([f"{awp_celery.__path__[0]}/..", str(folder / "installed")])}
            with ProcessGroup(argv, env=env, cwd=folder, pass_fds=[descriptor]) as child:
                channel.send({**job, "code": str(folder)}, seconds)
                report = channel.receive(seconds, lambda: child.exit_code() is None)
        if "failed" in report:
            raise ToolError(503 if report["failed"] == "load_error" else 500, report["message"])
        return report["done"]

    bench.scope.run_trusted = run_trusted
    return bench


def tools_in(bench):
    return workflow_tools(bench.scope, lambda name: True)


def call(bench, name, /, **arguments):
    return bench.call(tools_in(bench)[name], **arguments)["data"]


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


@pytest.mark.slow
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
    with pytest.raises(ToolError, match=r"mcp/a\.py cannot be loaded.*absent_package"):
        call(bench, "my.a")
    with pytest.raises(ToolError, match=r"ZeroDivisionError.*mcp/b\.py:4"):
        call(bench, "my.b")
    (warning,) = set(bench.warnings)
    assert "mcp/a.py" in warning and "install what it imports" in warning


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
            from datetime import date
            from typing import Optional

            def find(names: list[str], limit: Optional[int] = 2, *, since: date, _secrets):
                """Find customers."""
                return {"names": names[:limit], "year": since.year, "secrets": _secrets, "process": os.getpid()}

            find.secrets, find.read_only = ["CRM_KEY"], True
        ''',
    }
    bench = bench_in(tmp_path, files)
    monkeypatch.setenv("CRM_KEY", "crm-secret")
    monkeypatch.syspath_prepend(tmp_path / "installed")
    load_plugins.cache_clear()
    request.addfinalizer(load_plugins.cache_clear)

    (tool,) = operator_tools().values()
    assert (tool.name, tool.description, tool.repeatable) == ("crm.find", "Find customers.", True)
    assert tool.parameters["properties"] == {
        "names": {"type": "array", "items": {"type": "string"}},
        "limit": {"anyOf": [{"type": "integer"}, {"type": "null"}], "default": 2},
        "since": {"type": "string", "format": "date"},
    }
    assert "crm.broken" in caplog.text and "undotted" in caplog.text
    data = bench.call(tool, names=["a", "b", "c"], since="2020-01-02")["data"]
    assert data["year"] == 2020 and set(load_plugins().broken) == {"crm.broken", "undotted"}
    assert (data["names"], data["secrets"]) == (["a", "b"], {"CRM_KEY": "crm-secret"})
    assert data["process"] != os.getpid()


HEAD = "from __future__ import annotations\nfrom fastmcp import FastMCP\napp = FastMCP()\n"


def test_types_from_a_shared_file_are_learnt_in_one_import(tmp_path):
    shared = "from pydantic import BaseModel\nclass Order(BaseModel):\n    sku: str\n    count: int"
    source = """
        from datetime import date
        from _shop import Order

        @app.tool("shop.place")
        def place(order: Order, day: str = date.today().isoformat()):
            open("placed", "w").close()
            return order.count + 1

        @app.tool("shop.when")
        def when(day: date): ...
    """
    bench = bench_in(tmp_path, {"mcp/_shop.py": shared, "mcp/shop.py": HEAD + dedent(source)})
    assert workflow_tools(bench.scope, lambda name: False) and not bench.jobs
    properties = tools_in(bench)["shop.place"].parameters["properties"]
    assert (properties["order"]["required"], properties["day"]) == (["sku", "count"], {"type": "string"})
    refusal = bench.error(tools_in(bench)["shop.when"], day="2020-13-01")
    assert refusal.status == 400 and "day" in refusal.message
    assert call(bench, "shop.place", order={"sku": "a", "count": 2}) == 3
    assert bench.jobs.count("describe") == 1


def test_a_typed_file_that_cannot_be_imported_warns_and_is_still_offered(tmp_path):
    bench = bench_in(
        tmp_path, {"mcp/a.py": "from absent import Order\n@app.tool('my.a')\ndef a(x: Order): ..."}
    )
    assert list(tools_in(bench)) == ["my.a"]
    (warning,) = bench.warnings
    assert "mcp/a.py" in warning and "'absent'" in warning


def test_tools_that_only_an_import_shows(tmp_path):
    source = """
        for factor in (2, 3):
            def make(factor):
                return lambda n: n * factor
            app.tool(f"my.times{factor}", annotations={"readOnlyHint": True})(make(factor))

        def half(n: int): return n / 2
        app.add_tool(half)
    """
    stub = f"{OWN_STUB}\napp = FastMCP('')\nfor name in 'ab':\n    app.tool(name)(len)"
    bench = bench_in(tmp_path, {"mcp/mine.py": HEAD + dedent(source), "mcp/stub.py": stub})
    tools = tools_in(bench)
    assert list(tools) == ["mine.half", "my.times2", "my.times3"] and tools["my.times2"].read_only
    (warning,) = bench.warnings
    assert "mcp/stub.py:8" in warning
    assert (call(bench, "my.times3", n=2), call(bench, "mine.half", n=3)) == (6, 1.5)


def test_a_tool_that_has_returned_has_worked(tmp_path):
    source = """
        import itertools, sys
        from decimal import Decimal
        from mcp.server.fastmcp.utilities.types import Image

        @app.tool("my.odd")
        def odd(n: int | None = None):
            deep = []
            for _ in range(5000):
                deep = [deep]
            data = [Decimal("19.90"), Image(data=b"picture"), "pydantic" in sys.modules, object(), deep]
            return {"data": [*data, itertools.repeat("x" * 1000)], "ok": True}

        @app.tool("my.stream")
        async def stream():
            yield 1
            yield {2}
    """
    bench = bench_in(tmp_path, {"mcp/mine.py": HEAD + dedent(source)})
    result = bench.call(tools_in(bench)["my.odd"])
    assert result["ok"] and result["data"][:3] == ["19.90", {"picture": 1}, False]
    assert bench.scope.files.read(*result["pictures"]) == b"picture"
    assert all(word in result["note"] for word in ("repr", "too deeply", "too large"))
    assert call(bench, "my.stream") == [1, [2]]


def random_json(chance, depth):
    texts = ["", "3", "null", "_id", "ok", "data", "error", 'é\n\0"\\', "\U0001f600", "[1]"]
    if depth and chance.random() < 0.7:
        items = {chance.choice(texts): random_json(chance, depth - 1) for _ in range(chance.randrange(5))}
        return chance.choice([items, list(items.values())])
    numbers = [0, -0.0, 1.0, 1e300, chance.random(), chance.getrandbits(90)]
    return chance.choice([None, True, False, *numbers, *texts])


def test_any_json_comes_back_unchanged(tmp_path):
    source = "@app.tool('my.echo')\ndef echo(_id, **given): return {'_id': _id, **given}"
    chance = random.Random(1)
    given = {name: random_json(chance, 4) for name in ["_id", *(f"_{number}" for number in range(300))]}
    back = call(bench_in(tmp_path, {"mcp/mine.py": HEAD + source}), "my.echo", **given)
    assert json.dumps(back, sort_keys=True) == json.dumps(given, sort_keys=True)


@pytest.mark.parametrize(
    ("imports", "is_broken"),
    [
        ("import absent", True),
        ("from yaml.absent import x", True),
        ("import _needy", True),
        ("import os.path, yaml.loader, _sound", False),
        ("try: import absent\nexcept ImportError: pass", False),
    ],
)
def test_a_plain_file_is_imported_ahead_only_to_warn_of_it(tmp_path, imports, is_broken):
    source = f"{HEAD}\n{imports}\n@app.tool('my.a')\ndef a(x: int): ..."
    files = {"mcp/a.py": source, "mcp/_needy.py": "import absent", "mcp/_sound.py": "import _sound"}
    bench = bench_in(tmp_path, files)
    assert workflow_tools(bench.scope, lambda name: False) and not bench.jobs

    assert list(tools_in(bench)) == ["my.a"]
    assert bench.jobs == ["describe"] * is_broken
    assert ["absent" in each for each in bench.warnings] == [True] * is_broken
