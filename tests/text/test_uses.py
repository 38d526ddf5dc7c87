"""What reads words does as well in each script as in English."""

import json

import pytest

from awp_celery.definition.models.delegation import ContextBudget, DelegationLoop
from awp_celery.engine.delegation.decisions import read_decision
from awp_celery.engine.delegation.memory.stored_skills import written_skills
from awp_celery.engine.delegation.plan import Plan, large_subtasks
from awp_celery.gates.repetition import first_repeat
from awp_celery.steps.prompts import context_block
from awp_celery.words import sentences
from tests.store.support import Bench
from tests.support.tool_bench import ToolBench, workflow_of
from tests.text.samples import SAMPLES


def test_a_looped_paragraph_is_caught(sample):
    assert first_repeat([sample.lease, sample.rail]) is None
    assert first_repeat([sample.lease, sample.rail, sample.lease]) == sample.lease


def test_a_loop_with_one_word_changed_is_caught(sample):
    paragraph = f"{sample.lease} {sample.rail}"
    changed = paragraph.replace(sample.word, sample.other_word)
    assert first_repeat([paragraph, changed]) == changed


def test_a_short_line_may_come_twice(sample):
    assert first_repeat([sentences(sample.rail)[0]] * 2) is None


def test_repo_fact_finds_a_word_and_cuts_around_it(sample):
    text = f"{sample.rail}\n\n{sample.rail * 20} {sample.lease}"
    bench = ToolBench(workflow_of(files={"workspace/inputs/notes.md": text}))
    (only,) = bench.call("repo.fact", query=sample.word.upper())["snippets"]
    assert sample.word in only["snippet"]
    assert text[only["offset"] :].startswith(only["snippet"])


def test_memory_search_looks_past_case_marks_and_width(server):
    run = Bench(server)
    (lease,) = run.start("a")
    lines = ["Die Straße", "ﾃﾞｰﾀを保存", "الْعَقْدُ", "Ёлка", "ß" * 900 + " Café " + "x" * 900]
    workflow = workflow_of(files={"workspace/MEMORY.md": "\n".join(lines)})
    bench = ToolBench(workflow, store=run.store, lease=lease)
    for number, query in enumerate(["STRASSE", "データ", "عقد", "елка", "cafe"], 1):
        (only,) = bench.call("memory.search", query=query)["results"]
        assert only["line"] == number
    assert "Café" in only["text"]


def subtask_of(name, ids, **options):
    plan = Plan(DelegationLoop(), **options)
    plan.take([{"id": each, "description": ""} for each in ids])
    decision = read_decision({"delegations": [{"worker_id": name, "instructions": "Go."}]})
    return plan.linked(decision["delegations"][0]).get("subtask_id")


@pytest.mark.parametrize(
    ("name", "ids", "expected"),
    [
        ("rail_worker", ["rail_costs", "lease_task"], "rail_costs"),
        ("铁路调查员", ["铁路成本", "仓库租约"], "铁路成本"),
        ("总结任务", ["铁路任务", "仓库租约"], None),
        ("データ担当", ["データ収集", "報告書"], "データ収集"),
        ("チーム", ["ゲーム分析", "報告書"], None),
        ("창고조사", ["창고_계약", "철도_비용"], "창고_계약"),
        ("ตรวจโกดัง", ["เช่าโกดัง", "ค่ารถไฟ"], "เช่าโกดัง"),
        ("Отчёт_агент", ["отчет", "агент_цен"], "отчет"),
        ("باحث_المستودع", ["عقد_مستودع", "الشحن"], "عقد_مستودع"),
        ("किराया जाँच", ["किराया_सूची", "कार_यात्रा"], "किराया_सूची"),
    ],
)
def test_a_delegate_is_matched_to_its_subtask(name, ids, expected):
    assert subtask_of(name, ids) == expected


def test_a_long_subtask_is_large(sample):
    subtasks = [
        {"id": "long", "description": f"{sample.lease} {sample.rail} " * 2},
        {"id": "short", "description": sample.word},
    ]
    assert large_subtasks(subtasks) == ["long"]


@pytest.mark.parametrize(
    "listed", ["1、价格\n2、卖家\n3、买家", "（1）价格（2）卖家（3）买家", "・価格\n・売手\n・買手"]
)
def test_a_subtask_with_a_list_is_large(listed):
    assert large_subtasks([{"id": "a", "description": listed}]) == ["a"]


def test_a_skill_is_stored_if_it_is_long_enough(sample):
    text = f"{sample.lease} {sample.rail}"
    created = [{"name": sample.word, "content": text}, {"name": "short", "content": sample.word}]
    assert written_skills([], [{"skills_created": created}]) == {sample.word: text}


def test_a_run_of_format_1_decides_as_it_did():
    long = SAMPLES["chinese"].lease * 4
    assert subtask_of("铁路调查员", ["铁路成本", "仓库租约"], in_format1=True) is None
    assert large_subtasks([{"id": "a", "description": long}], in_format1=True) == []
    envelope = {"worker_id": "a", "instructions": "Go.", "skills": ["# काम"]}
    assert written_skills([envelope], [{"skills_created": long}], in_format1=True) == {"क_म": "# काम"}


def test_a_spilled_entry_can_be_read_without_escapes(sample):
    value = {"text": sample.lease * 2000, "half": "\ud83d"}
    _, spilled = context_block({"notes": value}, ContextBudget())
    (content,) = spilled.values()
    assert sample.lease in content.decode()
    assert json.loads(content) == value
