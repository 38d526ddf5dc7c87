"""Which libraries are imported ahead of a job."""

from awp_celery.sandbox.warm.libraries import Start, needs_of, start_of

AGENT = Start("agent", "agents/a/agent.py", ())


def needs(files, start=AGENT):
    return needs_of(start, {path: text.encode() for path, text in files.items()})


def test_imports_are_followed_through_functions_helpers_and_other_agents():
    files = {
        "agents/a/agent.py": "import helper, awp.agent\nfrom lib import text\ndef f():\n    from a.b import c",
        "agents/a/helper.py": "import beside",
        "agents/b/agent.py": "import of_b",
        "lib/__init__.py": "from . import deep",
        "lib/deep.py": "import relative",
        "lib/text.py": "import member",
        "scripts/unused.py": "import unused",
        "agents/c/agent.py": "not Python at all",
    }

    assert set(needs(files).libraries) == {"a.b:c", "beside", "of_b", "relative", "member"}


def test_what_never_runs_in_a_job_is_left_out():
    code = "if TYPE_CHECKING:\n    import a\nelse:\n    import b\nif __name__ == '__main__':\n    import c"

    assert needs({AGENT.path: code}).libraries == ("b",)


def test_a_file_of_the_workflow_hides_a_library():
    found = needs({AGENT.path: "import calendar, csv", "calendar.py": "", "other/csv.py": ""})

    assert (found.libraries, found.own_names) == (("csv",), {"agent", "calendar"})


def test_a_tool_keeps_its_stand_ins():
    files = {"mcp/t.py": "from mcp.server.fastmcp import FastMCP\nimport fastmcp, httpx"}
    found = needs(files, start_of({"job": "tool", "name": "t", "path": "mcp/t.py"}))

    assert found.libraries == ("awp_celery.usercode.tool_job", "awp_celery.tools.typed_parameters", "httpx")
    assert {"mcp", "fastmcp"} <= found.own_names


def test_a_reducer_starts_at_its_module():
    start = start_of({"job": "reducer", "name": "joins.sums:add"})

    assert needs({"joins/sums.py": "import decimal"}, start).libraries == ("decimal",)


def test_code_that_sets_a_variable_imports_its_libraries_itself():
    code = "import os\nos.environ['OMP_NUM_THREADS'] = '1'\nimport numpy"

    assert needs({AGENT.path: code}).libraries == ("os",)
