"""What goes into the bundle of a workflow that is written in Python, and which mistakes are refused."""

import runpy
import subprocess
import sys

import pytest

from awp_celery import Client, InvalidInput
from awp_celery.authoring.checking import find_problems
from awp_celery.definition.loading.load import validate
from awp_celery.limits import Limits
from awp_celery.one_file.compiling import compile_recipe
from awp_celery.one_file.reading import compile_file
from awp_celery.sandbox.warm.libraries import Lessons, Start
from awp_celery.settings import Settings
from awp_celery.tools.custom import discovered
from tests.support.folders import EXAMPLES

STEP = "@flow.step\ndef one(): ...\n"
PLAN = """from pydantic import BaseModel
class Plan(BaseModel):
    topics: list[str]
flow.agent("plan", "Go", output=Plan)
"""
LOGGED = "import functools; log = lambda f: functools.wraps(f)(lambda: f())\n@log\n"
ONCE = "from awp_celery import once\n@once(approval=True)\n"
GUARD = 'if __name__ == "__main__":\n'


def compiled(path):
    """The file's workflow, as it is when the file runs as a script."""
    return compile_recipe(runpy.run_path(str(path), run_name="__main__")["flow"]._recipe)


@pytest.mark.parametrize(
    ("body", "error"),
    [
        ("", "shop.py:2: shop has nothing to run"),
        (STEP + STEP, "shop.py:5: The name one is already used at shop.py:3"),
        (STEP + 'flow.agent("two", "Go", after="onee")', "shop.py:5: .* Did you mean `one`"),
        ('flow.agent("a", "Go", after="b")\nflow.agent("b", "Go", after="a")', "wait for each other"),
        ('flow.agent("a", "Go", after=print)', "shop.py:3: `after` has print"),
        (STEP + 'flow.agent("Two", "Go")', "shop.py:5: error: 'Two' cannot be an id"),
        ('flow.agent("a", "Go", tools=["search"])', "shop.py:3: There is no tool `search`"),
        ('flow.agent("a", "Go", tools=[lambda: 1])', "shop.py:3: A lambda"),
        ('flow.agent("a", "Go", output=int)', "shop.py:3: `output` is int, which has no fields"),
        ('flow.agent("a", "Go", output=Workflow)', "shop.py:3: `output` has no JSON Schema"),
        ('flow.agent("a", "Go", when=lambda state: True)', "shop.py:3: `when` is an expression"),
        ('flow.agent("a", "Go", when="len(state.b)")', "shop.py:3: `when` cannot be worked out"),
        (STEP + 'flow.agent("a", "Go", when="state.one.ok")', "shop.py:5: .* Add it to `after`"),
        (PLAN + 'flow.agent("a", "Go", for_each="plan.topic")', "shop.py:7: .* Did you mean `topics`"),
        (PLAN + 'flow.approval("a", after="plan", when="state.plan.ok")', "shop.py:7: `when` reads `ok`"),
        (PLAN + """flow.approval("a", after="plan", when="state.get('plan', {}).ok")""", "reads `ok`"),
        (PLAN + """flow.approval("a", after="plan", when="state['plan'].get('ok')")""", "reads `ok`"),
        (PLAN + """flow.approval("a", after="plan", when="state.get('plans', {}).topics")""", "mean `plan`"),
        (
            'flow.agent("a", "Go", for_each="x")\nflow.approval("b", after="a", when="state.a.ok")',
            "has: items",
        ),
        (ONCE + STEP, "shop.py:5: one has a decorator above `@flow.step`"),
        ("def log(f): return lambda: f()\n@log\n" + STEP, "shop.py:5: one has a decorator above"),
        (LOGGED + "@flow.tool\ndef pay(): ...\n" + STEP, "shop.py:5: pay has a decorator above `@flow.tool`"),
        (
            LOGGED + '@flow.tool\ndef pay(): ...\nflow.agent("a", "Go", tools=[pay])',
            "shop.py:5: pay has a deco",
        ),
        ("@flow.tool(approval=True)\ndef pay(): yield", "shop.py:3: pay needs approval"),
        ('@flow.tool(secrets=["CRM"])\ndef pay(): ...\n' + STEP, "shop.py:3: .* Add the parameter `_secrets"),
        ('flow.manager("a", "Go", max_loops=2.5)', "shop.py:3: `max_loops` must be a whole number"),
        ('for n in range(60): flow.approval(f"a{n}", after=[f"a{n - 1}"] if n else [])', "Use fewer"),
        ('flow.agent("a", "Go", timeout=0)', "shop.py:3: `timeout` must be a positive number"),
        ('flow.agent("a", "")', "shop.py:3: The prompt must be"),
        ('flow.manager("lead", "Lead.", tools=[flow.agent("aide", "Aid.")])', "a node cannot be a tool"),
        ('@flow.step("clerk")\ndef one(): ...', "shop.py:3: 'clerk' is not a function"),
        ("@flow.step\ndef one(clerk): ...", "shop.py:3: one takes `clerk`"),
        ("@flow.step\ndef one(item): ...", "shop.py:3: .* Add `for_each`"),
        (STEP + 'other = Workflow("shop")', "shop.py:2: The workflow at shop.py:5 is also called shop"),
        (GUARD + "    @flow.step\n    def one(): ...", "shop.py:4: A worker could not find one"),
        (f"def main():\n    @flow.step\n    def one(): ...\n{GUARD}    main()", "shop.py:4: .* only under"),
        (f"@flow.step\ndef one(): return db\n{GUARD}    db = 1", "shop.py:3: one uses db"),
    ],
)
def test_a_mistake_is_refused_with_its_line(source, body, error):
    with pytest.raises(InvalidInput, match=error):
        compiled(source(body)).load(Limits())


@pytest.mark.parametrize(
    ("approval_after", "pay_after", "warned"),
    [(["clerk"], ["clerk"], 1), (["clerk"], ["sign_off"], 0), (["pay"], ["clerk"], 0)],
)
def test_an_approval_that_holds_nothing_back_is_named(source, approval_after, pay_after, warned):
    path = source(f"""
        flow.agent("clerk", "Go")
        flow.approval("sign_off", after={approval_after})
        flow.agent("pay", "Pay", after={pay_after})
    """)

    for problems in (compiled(path).load(Limits()).warnings, find_problems(path, Settings())):
        assert sum("so pay runs without it" in each.message for each in problems) == warned


def test_once_above_a_tool_is_refused_as_the_file_is_imported(source):
    with pytest.raises(TypeError, match=r"Put `@once` below `@flow\.tool`"):
        compiled(source(ONCE + "@flow.tool\ndef pay(): ...\n" + STEP))


def test_what_only_resembles_a_mistake_is_accepted(source):
    path = source("""
        from awp_celery import once

        PLACEHOLDER = "sk-xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx"

        @flow.step
        @once
        def orders(): ...

        def pay(): ...

        paying = flow.tool(once(pay))
        flow.agent("a", "Go", tools=[paying], after=orders, when="state.order and state.customer.get('vip')")
        """)

    assert compiled(path).load(Limits()).name == "shop"


def test_a_key_in_an_imported_module_is_refused_and_not_shown(source):
    key = "sk-proj-" + "a1B2" * 10
    source(f"# Not in version control.\nKEY = {key!r}", "keys.py", header="")

    with pytest.raises(InvalidInput, match=r"keys\.py:2: This looks like a provider's key") as refusal:
        compiled(source("@flow.step\ndef one():\n    import keys"))
    assert key not in str(refusal.value)


def test_a_tool_that_needs_approval_is_a_plain_function_outside_a_run(source):
    path = source("@flow.tool(approval=True)\ndef pay(dollars: int): return dollars")

    assert runpy.run_path(str(path))["pay"](4) == 4


def test_a_workflow_at_a_prompt_is_refused():
    names = {}
    exec(f'from awp_celery import Workflow\nflow = Workflow("shop")\n{STEP}', names)

    with pytest.raises(InvalidInput, match="in a notebook or at a prompt"):
        compile_recipe(names["flow"]._recipe)


def test_a_step_that_no_import_declares_is_refused(source):
    flow = runpy.run_path(str(source(STEP)))["flow"]

    @flow.step
    def late(): ...

    with pytest.raises(InvalidInput, match="A worker could not find late"):
        compile_recipe(flow._recipe)


def test_an_unguarded_run_is_refused_however_the_file_is_reached(source, server, monkeypatch):
    monkeypatch.setenv("AWP_REDIS_URL", server.url)
    path = source(STEP + 'flow.run("Go")')

    for reach in (compiled, lambda path: compile_file(path, "")):
        with pytest.raises(InvalidInput, match=r"shop\.py:5: This line starts .* Put it under"):
            reach(path)
    with Client() as client:
        assert client.runs() == []


def test_the_bundle_has_what_is_imported_and_is_always_the_same(source, tmp_path):
    others = {
        "near.py": "import numpy\nfrom deep import inner",
        "deep/__init__.py": "",
        "deep/inner.py": "from . import last",
        "deep/last.py": "",
        "deep/unused.py": "",
        "only_in_scripts.py": "",
        ".env": "KEY=1",
    }
    for name, text in others.items():
        source(text, name, header="")
    path = source(f"@flow.step\ndef one():\n    import near\n{GUARD}    if 0: import only_in_scripts")
    bundle = compiled(path).bundle
    needs = Lessons(bundle.files).needs_of(Start("agent", "agents/one/agent.py"))

    assert list(bundle.under("src")) == [
        f"src/{name}.py" for name in ("deep/__init__", "deep/inner", "deep/last", "near", "shop")
    ]
    assert compile_file(path, "").bundle.digest == bundle.digest
    assert "near" in needs.own_names


def test_a_tools_options_reach_the_worker(source):
    path = source("""
        NAMES = ["crm_token".upper()]

        @flow.tool(secrets=NAMES, repeatable=True)
        def find(name: str, _secrets: dict):
            "Find a customer."

        flow.agent("a", "Go", tools=[find])
        """)
    tool = discovered(compiled(path).load(Limits())).functions["flow.find"]

    assert (tool.secrets, tool.repeatable, tool.read_only) == (("CRM_TOKEN",), True, False)
    assert (tool.description, list(tool.parameters["properties"])) == ("Find a customer.", ["name"])


@pytest.mark.slow
def test_a_file_with_several_workflows(source):
    path = source(STEP + 'second = Workflow("other")\nsecond.agent("a", "Go")')

    assert compile_file(path, "second").load(Limits()).name == "other"
    with pytest.raises(InvalidInput, match=r"several workflows. Give one of: shop.py:flow, shop.py:second"):
        compile_file(path, "")


def test_a_file_that_cannot_be_imported_shows_its_own_traceback(source):
    with pytest.raises(InvalidInput, match=r'(?s)^Traceback[^\n]*\n  File "[^"]*shop.py", line 3.*no_such'):
        compile_file(source("import no_such"), "")


def test_validate_names_the_python_line(cli, source):
    done = cli("validate", source(STEP + 'flow.agent("a", "Go", tools=["web.serch"])'))

    assert done.output.startswith("shop.py:5: warning:") and "web.search" in done.output


def test_every_kind_of_node_compiles_without_a_warning(source):
    more = """
class Tree(BaseModel):
    children: list["Tree"]
flow.agent("tree", "Go", output=Tree, for_each="things", retries=0, timeout=5, tools=["file.*"])
flow.manager("lead", "Lead.", tools=[look_up, "web.search"], max_loops=3, worker_model="small", after=letter)
"""
    example = (EXAMPLES / "refunds.py").read_text().partition(GUARD)[0]
    path = source(example + more, header="")

    assert validate(compile_file(path, "").bundle, Limits()) == []


def test_declaring_a_workflow_imports_nothing_heavy(source):
    heavy = "{'celery', 'redis', 'yaml', 'pydantic', 'dataclasses'}"
    path = source(f"{STEP}import sys, awp_celery.one_file.stubs\nprint({heavy} & set(sys.modules))")

    assert subprocess.run([sys.executable, path], capture_output=True, text=True).stdout == "set()\n"
