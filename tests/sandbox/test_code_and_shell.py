import pytest

from awp_celery.tools import code, shell
from awp_celery.tools.errors import ToolError
from awp_celery.tools.sdk import describe_sdk
from awp_celery.tools.types import Tool, parameters
from tests.sandbox.bench import Bench
from tests.support.needs import ISOLATING

(CODE,) = code.TOOLS
SHELL, TERMINAL = shell.TOOLS
ADD = Tool(
    "sums.add",
    "Add two\nnumbers.",
    parameters(["a"], a={"type": "number"}, b={"type": "integer", "default": 1}),
    lambda _, arguments: {"sum": arguments["a"] + arguments["b"]},
)
READ = Tool(
    "my-notes.import",
    "",
    parameters(["path"], path={"type": "string"}),
    lambda call, arguments: call.scope.files.read(call.scope.files.resolve(arguments["path"])).decode(),
)


def refusal(bench, tool, **arguments):
    with pytest.raises(ToolError) as caught:
        bench.run(tool, **arguments)
    return caught.value


@pytest.mark.parametrize("method", ISOLATING)
def test_code_works_on_the_runs_files_with_the_predefined_names(tmp_path, method):
    bench = Bench(tmp_path, isolation=method, files={"workspace/inputs/n.json": b"9"})
    source = """```python
import shutil
root = math.sqrt(json.load(open(_input_file("n.json"))))
with open(_output_dir + "/new/root.txt", "w") as file:
    file.write(str(root))
shutil.copy2(_input_file("n.json"), _ensure_dir(_workspace_dir + "/copies"))
if __name__ == "__main__":
    print(_list_files(_output_dir), _verify_png(_output_file("none.png")), "sdk" in globals())
```"""
    data = bench.run(CODE, code=source)
    assert data == {"stdout": "['output/new/root.txt'] False False\n", "stderr": "", "returncode": 0}
    assert bench.files.read("output/new/root.txt") == b"3.0"
    assert bench.files.read("workspace/copies/n.json") == b"9"


@pytest.mark.needs("sandbox")
def test_a_failure_shows_the_line_and_what_was_printed(tmp_path):
    error = refusal(Bench(tmp_path), CODE, code="print('before')\n{}['key']")
    assert (error.status, error.message, error.data["stdout"]) == (500, "KeyError: 'key'", "before\n")
    assert "line 2" in error.data["stderr"] and "guest.py" not in error.data["stderr"]
    assert refusal(Bench(tmp_path), CODE, code="while True: pass", timeout=0.1).status == 408


@pytest.mark.needs("sandbox")
def test_changed_files_are_checked_once(tmp_path):
    bench = Bench(tmp_path)
    bad = {"a.png": "x", "b.csv": "head\n", "c.json": "{", "d.yaml": "a: [", "e.pdf": "", "f.json": "[]"}
    good = {"g.csv": "head\n1\n", "h.json": "[1]", "i.yaml": "- 1"}
    data = bench.run(
        CODE, code=f"for name, text in {bad | good}.items(): pathlib.Path(name).write_text(text)"
    )
    assert [line.split()[1] for line in data["stdout"].splitlines()] == list(bad)
    assert bench.run(CODE, code="pass")["stdout"] == ""


@pytest.mark.needs("sandbox")
def test_a_dry_run_leaves_the_runs_files_alone(tmp_path):
    (tmp_path / "dry").mkdir()
    bench = Bench(tmp_path)
    finished = bench.python("open(_output_file('a'), 'w'); _result = {1}, math.nan", folder=tmp_path / "dry")
    assert finished.value == [[1], None]
    assert (tmp_path / "dry/output/a").exists() and not bench.files.paths()


@pytest.mark.needs("sandbox")
@pytest.mark.parametrize(
    "source",
    [
        "_result = (await sdk.sums.add(2, b=3))['data']",
        "async def anything(sdk):\n    return (await sdk.sums.add(a=2, b=3))['data']",
        "async def main(sdk):\n    return (await sdk.sums.add(2, 3))['data']\n_result = await main(sdk)",
    ],
)
def test_code_mode_calls_a_tool_once(tmp_path, source):
    bench = Bench(tmp_path, usable=[ADD])
    assert bench.run(CODE, code=source)["result"] == {"sum": 5}
    assert bench.used == [("sums.add", {"a": 2, "b": 3})]


@pytest.mark.needs("sandbox")
def test_a_tool_sees_what_the_block_has_just_written(tmp_path):
    source = """
pathlib.Path(_output_file("note")).write_text("fresh")
_result = await sdk.my_notes.import_(_output_file("note"))
"""
    assert Bench(tmp_path, usable=[READ]).run(CODE, code=source)["result"]["data"] == "fresh"


@pytest.mark.needs("sandbox")
def test_an_unknown_tool_lists_the_known(tmp_path):
    assert "sums.add" in refusal(Bench(tmp_path, usable=[ADD]), CODE, code="await sdk.web.search()").message


@pytest.mark.needs("sandbox")
@pytest.mark.parametrize("line", [b"nonsense", b"[]", b'{"use": "sums.add", "arguments": {"a": 1}}'])
def test_writing_to_the_channel_fails_the_call_and_reaches_no_tool(tmp_path, line):
    bench = Bench(tmp_path, usable=[ADD])
    finished = bench.python(f"_os.write(int(_sys.orig_argv[-1]), {line} + b'\\n')")
    assert finished.code and "channel" in finished.cause and not bench.used


def test_the_sdk_is_described_with_types():
    text = describe_sdk({tool.name: tool for tool in (ADD, READ)})
    assert "async def sdk.sums.add(a: float, b: int = 1)  # Add two numbers.\n" in text
    assert "async def sdk.my_notes.import_(path: str)\n" in text
    assert describe_sdk({}) == ""


@pytest.mark.parametrize("method", ISOLATING)
def test_a_command_runs_on_the_files_and_may_fail(tmp_path, method):
    bench = Bench(tmp_path, isolation=method, files={"output/words": b"b\na\n"})
    data = bench.run(SHELL, command="sort words | tee sorted; yes | head -1 >&2; exit 3", cwd="output")
    assert data == {"stdout": "a\nb\n", "stderr": "y\n", "returncode": 3}
    assert bench.files.read("output/sorted") == b"a\nb\n"


@pytest.mark.needs("sandbox")
def test_a_commands_bounds(tmp_path):
    bench = Bench(tmp_path)
    assert refusal(bench, SHELL, command="ls", cwd="..").status == 403
    assert refusal(bench, SHELL, command="echo \0").status == 400
    assert refusal(bench, SHELL, command="tail -f /dev/null", timeout=0.1).status == 408
    assert len(bench.run(SHELL, command="seq 100000")["stdout"]) < 50_100


@pytest.mark.needs("sandbox")
@pytest.mark.parametrize(
    ("lists", "command", "runs"),
    [
        ({"allowed": ["echo", "wc"]}, "A=1 echo 'a; b' 2>&1 | wc -l", True),
        ({"allowed": ["cat"]}, "cat <<'END' > note\nit's text\nEND", True),
        ({"allowed": ["echo"]}, "for x in 1 2; do echo $x; done", True),
        ({"allowed": ["echo"]}, "echo a\nls", False),
        ({"allowed": ["echo"]}, 'echo "$(ls)"', False),
        ({"denied": ["ls"]}, "echo ls", True),
        ({"denied": ["ls"]}, "true && (/bin/ls)", False),
        ({"denied": ["ls -l"]}, "ls -a", True),
        ({"denied": ["ls -l"]}, "ls -l output", False),
        ({}, "echo sudo", True),
        ({}, "true; sudo --version", False),
        ({}, "mkfs --version", False),
    ],
)
def test_lists_of_commands(tmp_path, lists, command, runs):
    bench = Bench(tmp_path, sandbox={"commands": lists})
    if runs:
        assert bench.run(TERMINAL, command=command)["returncode"] == 0
    else:
        assert refusal(bench, TERMINAL, command=command).status == 403


@pytest.mark.needs("sandbox")
def test_code_that_has_given_a_result_has_worked(tmp_path):
    source = "from decimal import Decimal; _result = {datetime.date(2020, 1, 2): Decimal('1.10'), 'f': len}"
    finished = Bench(tmp_path).python(source)
    assert (finished.code, finished.value) == (0, {"2020-01-02": "1.10", "f": repr(len)})
    assert "its repr is shown" in finished.stderr
