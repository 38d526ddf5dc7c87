from textwrap import dedent

import pytest

from awp_celery.tools.custom import custom_tools, discovered
from tests.support.tool_bench import ToolBench, workflow_of


def tools_of(source, path="mcp/mine.py", **options):
    return custom_tools(workflow_of(files={path: dedent(source)}, **options))


def test_a_tool_is_described_without_being_imported():
    tool = tools_of('''
        from __future__ import annotations
        raise SystemExit("imported")

        @app.tool("my.find", secrets=["KEY"])
        async def find(query: str, ctx: Context, *, limit: int = 5, tag: str | None = None, _secrets=None):
            """Find things.

            Args:
                query: What to
                    look for.
                limit (int): How many.
            """
    ''')["my.find"]
    assert (tool.description, tool.repeatable, tool.read_only) == ("Find things.", False, False)
    assert tool.parameters == {
        "type": "object",
        "properties": {
            "query": {"type": "string", "description": "What to look for."},
            "limit": {"type": "integer", "default": 5, "description": "How many."},
            "tag": {"anyOf": [{"type": "string"}, {"type": "null"}]},
        },
        "required": ["query"],
        "additionalProperties": False,
    }


@pytest.mark.parametrize(
    ("written", "schema"),
    [
        ("x", {}),
        ("x: Unknown", {}),
        ("x: 'float'", {"type": "number"}),
        ("x: list", {"type": "array", "items": {}}),
        ("x: typing.List[bool]", {"type": "array", "items": {"type": "boolean"}}),
        ("x: dict[str, Any]", {"type": "object"}),
        ("x: Optional[int] = None", {"anyOf": [{"type": "integer"}, {"type": "null"}]}),
        ("x: Union[int, None]", {"anyOf": [{"type": "integer"}, {"type": "null"}]}),
        ("x: Literal['a', 'b']", {"type": "string", "enum": ["a", "b"]}),
        ("x: Annotated[int, Field(description='Why')]", {"type": "integer", "description": "Why"}),
        ("x: int = Field(3, description='Why')", {"type": "integer", "default": 3, "description": "Why"}),
        ("x: bytes = b'not JSON'", {}),
    ],
)
def test_annotations(written, schema):
    assert (
        tools_of(f"@app.tool('my.f')\ndef f({written}): ...")["my.f"].parameters["properties"]["x"] == schema
    )


@pytest.mark.parametrize(
    ("options", "repeatable", "read_only"),
    [
        ("repeatable=True", True, False),
        ("annotations={'idempotentHint': True}", True, False),
        ("annotations=ToolAnnotations(read_only_hint=True)", True, True),
        ("annotations={'readOnlyHint': False}", False, False),
    ],
)
def test_a_tool_is_repeatable_only_if_it_says_so(options, repeatable, read_only):
    tool = tools_of(f"@app.tool('my.f', {options})\ndef f(): ...")["my.f"]
    assert (tool.repeatable, tool.read_only) == (repeatable, read_only)


@pytest.mark.parametrize(
    ("head", "written", "needs_import"),
    [
        ("", "a, b: dict[str, list[int | None]], c: Literal['x'] = 'x', *, ctx: Context", False),
        ("", "a: int = Field(3, description='Why')", False),
        ("", "a: int = Field(3, ge=1)", True),
        ("", "a: Annotated[int, Field(ge=1)]", True),
        ("", "a: list[Order]", True),
        ("", "a: dict[int, str]", True),
        ("", "a: set[str]", True),
        ("from _shared import Collection", "a: Collection", True),
    ],
)
def test_a_file_is_imported_only_if_its_source_is_not_enough(head, written, needs_import):
    workflow = workflow_of(files={"mcp/m.py": f"{head}\n@app.tool('my.f')\ndef f({written}): ..."})
    assert discovered(workflow).functions["my.f"].needs_import == needs_import
    assert not discovered(workflow).registering


SOURCE = """
NAME = "my.constant"
@app.tool(NAME)
def one(): ...
@app.tool()
def unnamed(): ...
def plain(a: int): ...
"""


@pytest.mark.parametrize(
    ("path", "section", "names"),
    [
        ("mcp/m.py", {}, ["m.unnamed", "my.constant"]),
        ("tools/m.py", {}, ["m.unnamed", "my.constant"]),
        ("mcp/_m.py", {}, []),
        ("mcp/deeper/m.py", {}, []),
        ("lib/m.py", {"source_dir": "lib/"}, ["m.unnamed", "my.constant"]),
        ("workspace/m.py", {"source_dir": "workspace"}, []),
        ("mcp/m.py", {"auto_discovery": False}, []),
        ("mcp/m.py", {"auto_discovery": False, "declarations": [{"fqn": "my.constant"}]}, ["my.constant"]),
        (
            "lib/m.py",
            {"declarations": [{"module": "lib.m", "tools": ["my.plain", "my.absent"]}]},
            ["my.plain"],
        ),
    ],
)
def test_where_tools_are_found(path, section, names):
    assert list(tools_of(SOURCE, path, manifest={"custom_tools": section})) == names
    assert list(tools_of(SOURCE, path, agents={"a": {"capabilities": {"custom_tools": section}}})) == names


def test_a_broken_file_hides_no_other_and_a_bundle_is_read_once():
    files = {"mcp/a.py": "def (", "mcp/m.py": SOURCE}
    assert "my.constant" in custom_tools(workflow_of(files=files))
    assert custom_tools(workflow_of(files=files)) is custom_tools(workflow_of(files=files))


@pytest.mark.parametrize(
    ("returned", "envelope"),
    [
        ({"n": 1}, (True, 200, {"n": 1}, None)),
        ({"ok": True, "status": 201, "data": [1], "error": None}, (True, 201, [1], None)),
        ({"ok": True, "n": 1}, (True, 200, {"n": 1}, None)),
        ({"ok": True, "data": [1], "next": "p2"}, (True, 200, {"data": [1], "next": "p2"}, None)),
        ({"ok": True, "error": 0.02, "log": [1]}, (True, 200, {"error": 0.02, "log": [1]}, None)),
        ({"ok": False, "error": {"code": 7}}, (False, 500, {}, '{"code": 7}')),
        ({"ok": False, "error": "no"}, (False, 500, {}, "no")),
        ({"ok": False, "status": 404}, (False, 404, {}, "my.constant failed, and gave no reason.")),
    ],
)
def test_what_a_function_returns_becomes_an_envelope(returned, envelope):
    bench = ToolBench()
    bench.scope.run_trusted = lambda job, seconds: {"returned": returned, "changes": [], "pictures": []}
    assert tuple(bench.call(tools_of(SOURCE)["my.constant"]).values()) == envelope
