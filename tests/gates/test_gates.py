"""Each gate on its own, and the chain."""

import pytest

from awp_celery.gates.chain import apply_gate
from awp_celery.runlog.gates import CHAIN
from tests.gates.cases import case, chain, paragraph
from tests.support.slow import quick_then_slow

PNG = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + (640).to_bytes(4) + (480).to_bytes(4) + bytes(600)
BODY = "\n\n".join(paragraph(subject, 30) for subject in ("sun", "sea", "moon"))
NOTE = "This note is long enough to count as a paragraph."
ANCHORS = [f'<a id="{name}"></a>' for name in "abc"]
SCHEMAS = {"schemas": {"output/a.json": {"required": ["total"]}}}
CHART = {"task": "Draw a bar chart of sales", "declared": {}}
CHECKLIST = {"task": 'Needs:\n- [ ] a.md exists\n- [ ] it says "Net Total"', "strict_criteria": True}


def md(text):
    return case({"a.md": text})


PAIRS = [
    (
        "critique",
        case(critique_mean=0.5, critique_minimum=0.6),
        case(critique_mean=0.6, critique_minimum=0.6),
    ),
    ("deliverable_presence", case(declared={"a.md": None}), md("Text.")),
    ("deliverable_presence", md(""), case({"__init__.py": ""})),
    ("placeholder", case(result={"a": [{"b": "Growth was XX%"}]}), case(result={"a": "XX chromosomes"})),
    ("placeholder", case(result={"a": "N/A", "confidence": 1}), case(result={"a": "N/A", "b": 3})),
    ("placeholder", case(result={"a": "todo"}), case(result={"a": [{"name": "Shop", "status": "todo"}]})),
    ("placeholder", case(result={"your": "answer"}), case(result={"yours": "answer"})),
    ("placeholder", md("Dear {{name}},"), md("Write `{{name}}` in the template.")),
    ("placeholder", md("[Insert summary here]"), md("The placeholder attribute shows a hint.")),
    ("placeholder", case({"a.py": "x = 'TBD'"}), case({"a.py": "found = text.count('TBD')"})),
    ("placeholder", case({"a.txt": "lorem ipsum"}), case({"a.bin": "lorem ipsum"})),
    ("file", case({"a.txt": ""}), case({"a.txt": "1"})),
    ("file", case({"a.png": "a picture"}), case({"a.png": PNG})),
    ("file", case({"a.svg": "<svg></svg>"}), case({"a.svg": '<svg><circle r="4"/></svg>'})),
    ("file", case({"a.pdf": "%PDF-1.4"}), case({"a.pdf": b"%PDF-1.4" + bytes(500)})),
    ("syntax_compile", case({"a.py": "def f:"}), case({"a.py": "def f(): ..."})),
    ("syntax_compile", case({"a.json": "[" * 100_000}), case({"a.json": "[]"})),
    ("syntax_compile", case({"a.yaml": "a: [1"}), case({"a.yaml": "a: !Ref b\n---\nc: 1"})),
    ("syntax_compile", case({"a.csv": "a,b\n1,2,3"}), case({"a.csv": 'a;b\n1,5;"2;3"\n\n'})),
    ("syntax_compile", md("```py\nx"), md("````\n```\n````")),
    ("schema", case({"a.json": "{}"}, **SCHEMAS), case({"a.json": '{"total": 1}'}, **SCHEMAS)),
    ("cross_reference", md("See [2].\n## References\n[1] A"), md("See [2].\n## References\n1. A\n2. B")),
    ("cross_reference", md("As shown [1]."), md("Take a[1], `[2]` or [3](link).")),
    ("cross_reference", md("See Figure 2. ![](a.png)"), case({"a.md": "See Figure 1.", "a.png": PNG})),
    ("success_criteria", case({"b.md": "Net Total"}, **CHECKLIST), case({"a.md": "net total"}, **CHECKLIST)),
    ("success_criteria", case({"a.md": "Sum"}, **CHECKLIST), case(task=CHECKLIST["task"])),
    ("structural_integrity", md("\n".join([BODY, *ANCHORS])), md("\n# H\n".join([BODY, *ANCHORS]))),
    ("structural_integrity", md(f"{BODY} [1] [ref_a]"), md(f"{BODY} [1] [2]")),
    ("structural_integrity", md(f"{BODY}\n\n{NOTE}\n\n{NOTE}"), md(f"{NOTE}\n\n{NOTE}")),
]


@pytest.mark.parametrize(("gate", "rejected", "accepted"), PAIRS)
def test_each_gate_rejects_and_accepts(gate, rejected, accepted):
    record = apply_gate(gate, rejected)

    assert record["verdict"] == "rejected" and record["reason"] and record["remedy"]
    assert apply_gate(gate, accepted) == {"gate": gate, "verdict": "passed"}


def test_honest_text_passes_every_gate():
    report = (
        "# To-do lists\n\nA to-do list, or TODO list, holds what is left. Many a todo app exists.\n\n"
        "| App | Price |\n|---|---|\n| Paper | N/A |\n"
    )
    files = {"report.md": report, "apps.csv": "app,price\nPaper,N/A\n"}
    records = chain(case(files, task="Find a suitable app", result={"answer": report}))

    assert records == [{"gate": gate.name, "verdict": "passed"} for gate in CHAIN]


@pytest.mark.parametrize("fields", [{"critique_rejections": 3}, {"files": {"a.png": PNG}, **CHART}])
def test_a_waived_critique_says_so(fields):
    record = apply_gate("critique", case(critique_mean=0.1, critique_minimum=0.6, **fields))

    assert record["verdict"] == "passed" and record["note"].startswith("waived")
    assert record["skipped"]


def test_a_gate_that_raises_passes_with_a_note():
    record = apply_gate("schema", case({"a.json": "{}"}, schemas={"output/a.json": {"type": "no such type"}}))

    assert record["verdict"] == "passed" and record["note"].startswith("gate raised, skipped")
    assert record["skipped"]


def test_the_first_rejection_wins_in_either_mode():
    given = case({"a.json": "{}", "a.md": "See [1]."}, **SCHEMAS)

    assert chain(given)[-1]["gate"] == "schema"
    assert chain(given, parallel=True) == chain(given)


@pytest.mark.parametrize(
    "unit",
    quick_then_slow(
        [" ", "[", "(", "\n", '"\\', "/*", "`a", "# ", "{{", ": a", "<a id='", "?", "a."], quick=3
    ),
)
def test_no_gate_backtracks_on_a_long_run_of_one_thing(unit):
    """Quadratic work on this much would not end within the suite's time limit."""
    text = "x" + unit * (200_000 // len(unit)) + "}"
    given = case(
        {"a.md": text, "a.js": text},
        task=text,
        result={"a": text},
        strict_criteria=True,
        l0_checks=["default"],
    )

    assert not any(
        "gate raised" in apply_gate(gate.name, given).get("note", "") for gate in CHAIN if gate.check
    )
