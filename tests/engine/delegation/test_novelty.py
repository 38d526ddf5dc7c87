"""What counts as new work."""

import pytest

from awp_celery.engine.delegation import novelty
from awp_celery.engine.delegation.novelty import FileVersions, Findings
from awp_celery.runlog.files import FileRef

FERRY = "The ferry runs twice a day in winter."
PIER = "A new pier opens next spring."


def of_submanager(finding, turns):
    entry = {"iteration": turns, "worker_id": f"w{turns}", "result": {"answer": finding}}
    unfinished = {"partial": True, "iterations_completed": turns, "worker_results": [entry]}
    return {"delegation_loop": unfinished, "_submanager_run_id": f"run-{turns}"}


def is_new(*results):
    findings = Findings()
    as_objects = [each if isinstance(each, dict) else {"answer": each} for each in results]
    return [findings.add(each, f"scout_{number}") for number, each in enumerate(as_objects)][-1]


@pytest.mark.parametrize(
    "results",
    [
        (FERRY, PIER),
        (FERRY, f"{FERRY} {PIER}"),
        (FERRY, "The ferry never runs twice a day in winter."),
        (FERRY, "The ferry runs twice a day in summer."),
        ("yes", "no"),
        ("Use plan B.", "Use plan A."),
        ("Finding 1", "Finding 2"),
        ("Part 1 costs 2.", "Part 2 costs 1."),
        ("Part 1 costs 2.", "Part 2 costs 2."),
        ("The ferry sailed on 2030-01-01.", "The ferry sailed on 2030-01-02."),
        ("The ferry leaves at 09:15.", "The ferry leaves at 09:45."),
        (
            "Oslo has a deep harbour with room for ferries.",
            "Bergen has a deep harbour with room for ferries.",
        ),
        ("The ferry sails from Oslo to Kiel daily.", "The ferry sails from Bergen to Hull daily."),
        ("Паром заходит в Казань по средам.", "Паром заходит в Самару по средам."),
        ("北京的仓库每天在城东装货。", "上海的仓库每天在城西装货。"),
        ("フェリーは毎朝神戸に寄港します。", "フェリーは毎朝横浜に寄港します。"),
        ("تصل العبارة إلى جدة كل صباح", "تصل العبارة إلى دبي كل صباح"),
        ("价格是十四元。", "价格是十五元。"),
        ({"passed": False}, {"passed": True}),
        ({"oslo": "open"}, {"bergen": "open"}),
        ({"error": 0.25}, {"error": 0.125}),
        ({"answer": "Done.", "rows": [1]}, {"answer": "Done.", "rows": [1, 2]}),
        (FERRY, {"answer": PIER, "error": "One source was down.", "confidence": 0.8}),
        (of_submanager(FERRY, turns=2), of_submanager(PIER, turns=2)),
        (FERRY, "Error handling is missing from the booking form."),
        (
            "In auth.py the login function lacks a check of its input.",
            "In shop.py the pay function lacks a check of its input.",
        ),
        (FERRY, {"answer": "KeyError: the cache is read before it is filled.", "confidence": 0.9}),
        (FERRY, {"hits": [{"_id": "x1", "_source": {"text": PIER}}]}),
        (FERRY, {"attempts": [PIER]}),
        ("Tests run: 12", "Tests run: 19"),
        ("The winner finished in 02:01:09.", "The winner finished in 02:00:35."),
        ({"correlation": 0.5}, {"correlation": -0.5}),
        (FERRY, {"answer": PIER, "confidence": 0.1}),
    ],
)
def test_new_findings(results):
    assert is_new(*results)


@pytest.mark.parametrize(
    "results",
    [
        (FERRY, PIER, FERRY),
        (FERRY, FERRY.upper()),
        (FERRY, "In winter the ferry is still running twice each day."),
        (f"{FERRY} {PIER}", f"{PIER} {FERRY}"),
        (f"{FERRY} {PIER}", PIER),
        (FERRY, PIER, "The ferry runs twice a day in winter, and a new pier opens next spring."),
        ("The bus saves 40 minutes on trips to Oslo.", "On trips to Oslo, taking the bus saves 40 minutes."),
        ("Паром ходит зимой дважды в день.", "Зимой паром ходит дважды в день."),
        ("渡轮冬天每天开两班。", "冬天，渡轮仍然每天开两班。"),
        ("تصل العبارة إلى جدة كل صباح", "كل صباح تصل العبارة إلى جدة"),
        ({"answer": FERRY}, {"summary": FERRY}),
        ({"answer": FERRY, "confidence": 0.2}, {"answer": FERRY, "confidence": 0.9, "_run": "x1"}),
        ({"answer": FERRY, "timestamp": 1, "round": 1}, {"answer": FERRY, "timestamp": 2, "round": 2}),
        ("Nothing after 2 attempts (confidence 0.2).", "Nothing after 3 attempts (confidence 0.4)."),
        ("Попытка 1: ничего не найдено.", "Попытка 2: ничего не найдено."),
        ("2-я попытка: ничего не найдено.", "3-я попытка: ничего не найдено."),
        ("尝试 1：没有找到。", "尝试 2：没有找到。"),
        ("試行1：見つかりません。", "試行2：見つかりません。"),
        ("1번째 시도: 찾지 못했습니다.", "2번째 시도: 찾지 못했습니다."),
        ("Run 1: nothing.", "Run 2: nothing."),
        ({"answer": FERRY, "tokens_used": 90}, {"answer": FERRY, "tokens_used": 95}),
        ("The site is down, ray 8a1f.", {"answer": "The site is down, ray 9c2e.", "confidence": 0}),
        ("[09:15:01] Nothing.", "[09:15:07] Nothing."),
        ("scout_0 saw no ferry.", "scout_1 saw no ferry."),
        (of_submanager(FERRY, turns=2), of_submanager(FERRY, turns=3)),
        (FERRY, "TimeoutError: no reply from port 8123."),
        (FERRY, {"error": "Refused.", "detail": "Ticket 88", "confidence": 0}),
        (FERRY, {"answer": "", "notes": [], "more": None}),
    ],
)
def test_findings_that_are_not_new(results):
    assert not is_new(*results)


def test_a_file_is_new_with_a_content_that_its_path_never_had():
    one, two = FileRef("one", 3), FileRef("two", 3)
    versions = FileVersions()
    changes = [("a", one), ("a", one), ("a", two), ("a", one), ("b", one), ("b", None), ("scratch", None)]
    assert [versions.add(dict([each])) for each in changes] == [True, False, True, False, True, True, False]
    assert not versions.add({"workspace/context/a.json": one})


def test_a_finding_is_compared_with_few_others_however_many_there_are(monkeypatch):
    findings = Findings()
    for row in range(50):
        findings.add({"rows": [f"Ferry {row} has {column} decks." for column in range(20)]}, "a")
    compared = []
    compare = novelty._change
    monkeypatch.setattr(novelty, "_change", lambda *pair: compared.append(pair) or compare(*pair))
    assert findings.add({"answer": "Ferry 3 has 40 decks."}, "a")
    assert 0 < len(compared) <= 30


def test_a_very_long_result_is_new_once_and_again_for_one_more_sentence():
    rows = [f"Ferry {number} sails daily." for number in range(2000)]
    assert is_new({"rows": rows})
    assert not is_new({"rows": rows}, {"rows": rows[::-1]})
    assert is_new({"rows": rows}, {"rows": [*rows, PIER]})
