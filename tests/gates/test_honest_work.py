"""A gate rejects only what is owed and certain, in any script. The rest passes, or is a note to the manager."""

import pytest

from tests.gates.cases import case, chain, paragraph

TIDES = paragraph("tide")
HONEST = [
    ("a.md", "# Audit\n\nWe found 14 TODO and 3 FIXME comments in the source.\n"),
    ("a.md", "| Marker | Count |\n|---|---|\n| TODO | 14 |\n| FIXME | 3 |\n"),
    ("a.md", "- src/app.py:12: TODO: handle the timeout\n"),
    ("a.md", "## TODO\n\n- Support Windows.\n"),
    ("a.md", "| Shop | TODO |\n| Cook | DONE |\n"),
    ("a.md", "They won Super Bowl XXX. Lorem ipsum is filler. Dial XXX-XXX-XXXX.\n"),
    ("a.md", "代码中共有14个TODO注释和3个FIXME。\n"),
    ("a.md", "В коде осталось 14 комментариев TODO и 3 FIXME.\n"),
    ("a.md", "Der Preis stieg [1].\n\n## Quellen\n\n1. Holzmarktbericht.\n"),
    ("a.md", "价格上涨[1]。我们试图3次。\n\n## 参考文献\n\n1、木材市场报告。\n"),
    ("a.md", "ارتفع السعر [١].\n\n## المراجع\n\n١. تقرير السوق.\n"),
    ("a.csv", "file,line,text\napp.py,12,TODO: handle the timeout\n"),
    ("a.js", "function opens(s) {\n  return /[(]/.test(s);\n}\n"),
    ("a.js", "const view = <p>Done :)</p>;\n"),
    ("a.py", 'MARKER = "TODO"\nfound = [line for line in lines if "FIXME" in line]\n'),
    ("a.rs", "fn first<'a>(s: &'a str) -> char { '(' }\n"),
    ("a.md", "## Chapter XXX\n\nTick-borne disease (TBD) is rising. TBD is found in XX and XY alike.\n"),
    ("a.md", "Three fields of the contract say TBD.\n"),
    ("a.md", "| Shop | TODO |\n| Cook | Done |\n"),
    ("a.md", "Use this:\n\n    # TODO: handle the timeout\n    x = rows [1]\n"),
    ("a.md", "Prices rose [1] and fell [2].\n\nSources: [1] Timber report; [2] FAO.\n"),
    ("a.md", "价格上涨[1]。\n\n参考文献：[1] 木材报告\n"),
    ("a.md", "The paper's Figure 3 shows the loss. The sales figure 120 is the highest.\n"),
    ("a.txt", "Thank you for your patience, and we hope to hear from you.\nBest regards,\n"),
    ("a.csv", "Title,Author Name,karyotype\nDune,Herbert,XY\nEmma,Austen,XX\n  \n"),
    ("a.csv", '"Name, first, last";Age\n"A";3\n'),
    ("a.csv", 'a, b\n1, "x, y"\n'),
    ("a.csv", "sep=,\na,b,c\n1,2,3\n"),
    ("a.csv", "a|b\n1,5|2\n"),
    pytest.param("a.csv", "a,b\n1," + "x" * 140_000, id="long field"),
    ("a.ts", 'type Column = "TODO" | "DONE";\n'),
    ("a.py", 'SAMPLE = """\n# TODO: implement\n"""\n'),
    ("a.xml", '<?xml version="1.0" encoding="Shift_JIS"?>\n<a>価格</a>\n'),
    ("a.toml", "[a]\nb = 1\n"),
    ("a.jsonl", '{"a": 1}\n\n{"a": 2}\n'),
    ("__init__.py", "\n"),
]
# Each with the line that its rejection must quote.
BAD = [
    ("a.md", "# 报告\n\n售价为TBD元。\n", 3),
    ("a.md", "# 报告\n\n【待补充】\n", 3),
    ("a.md", "# 報告\n\n（ここに本文を入力）\n", 3),
    ("a.md", "# 報告\n\n結果はＴＯＤＯ：あとで\n", 3),
    ("a.md", "# Отчёт\n\n[Вставьте текст здесь]\n", 3),
    ("a.md", "# تقرير\n\n[أدخل النص هنا]\n", 3),
    ("a.md", "```\ncode\n```\n\nTODO add the totals\n", 5),
    ("a.md", "价格上涨[2]。\n\n## 参考文献\n\n1、木材市场报告。\n", 1),
    ("a.md", "# 報告\n\n価格が上がった［1］。\n", 3),
    ("a.md", "1. Раз\n2. Два\n\nЦена выросла [2].\n\n## Источники\n\n1. Отчёт.\n", 4),
    ("a.md", "结果如图2所示。\n", 1),
    ("a.md", "Рост показан на рис. 2.\n", 1),
    ("a.md", "انظر الشكل ٢.\n", 1),
    ("a.md", "# 报告\n\n今年木材价格持续上涨，主要原因是供应减少，\n", 3),
    ("a.md", "価格は上がった。\n\n供給は去年より大きく減った。その理由として考えられるのは\n", 3),
    ("a.md", "Цена выросла.\n\nПоставки за год заметно сократились. Главная причина состоит в том\n", 3),
    ("a.md", "ارتفع سعر الخشب هذا العام بسبب نقص العرض في السوق،\n", 1),
    ("a.md", f"# Tides\n\n{TIDES}\n\n{TIDES}\n", 5),
    ("a.json", '{\n  "total": "TBD"\n}\n', 2),
    ("a.yaml", "name: a\nowner: TBD\n", 2),
    ("a.html", "<h1>Sales</h1>\n<p>TODO</p>\n", 2),
    ("a.csv", "a,b\n1,2\n1,2,3\n", 3),
    ("a.py", "def total():\n    # TODO: add up the rows\n    pass\n", 2),
    ("a.py", "x = 1\ndef f:\n", 2),
    ("a.js", "let a = 1;\nlet b = = 2;\n", 2),
    ("a.go", "package main\nfunc main() {\n", 2),
    ("a.md", "Signed on [INSERT DATE].\n", 1),
    ("a.md", "Revenue in 2024 TBD\n", 1),
    ("a.md", "# Rapport\n\n[À compléter]\n", 3),
    ("a.md", "## Results\n\nTODO\n\n## Status\n\nDONE\n", 3),
    ("a.md", "# Tides\n\n" + "The tide comes in twice a day. " * 5, 3),
    ("a.md", "# 报告\n\n" + "今年木材价格持续上涨，主要原因是供应减少。" * 5, 3),
    ("a.csv", 'a,b\n1,"cut sho', 2),
    ("a.csv", "a,b\n1,2\n3", 3),
    ("a.toml", "a = 1\nb =\n", 2),
    ("a.xml", "<a>\n<b></a>\n", 2),
    ("a.jsonl", '{"a": 1}\n{"a":', 2),
    ("a.ipynb", '{"cells": [', 1),
    ("a.js", "```js\nlet a = 1;\n```\n", 1),
    ("a.py", 'A = \'"""\'\n# TODO: implement\n', 2),
    ("a.rb", "def total\n  # TODO: implement\nend\n", 2),
    ("a.py", 'A = """\ntext\n"""\n# TODO: implement\n', 4),
]
DOUBTFUL = [
    ("template.txt", "Dear {{name}},\n\nYour order has shipped.\n"),
    ("a.md", "Les Jeux de la XXX Olympiade.\n"),
    ("a.md", "Sincerely,\n[Your Name]\n"),
    ("a.md", "![Sales](chart.png)\n"),
    ("a.md", "Prices rose [1].\n\n## Sources\n\n### 1. Timber report\n"),
    ("a.txt", "The server could not be reached in time.\n" * 5),
    ("a.txt", "\n"),
    ("a.csv", "Sales in 2024\nmonth,total\nMay,2\n"),
    ("a.csv", "country,code\nUnknown,XX\n"),
    ("a.tsv", "a\tb\n1\t2\t3\n"),
    ("a.py", "x = 1  # TODO: this could be faster\n"),
    ("a.yaml", "{{- if .Values.on }}\nname: a\n{{- end }}\n"),
    ("a.js", "const port = <%= port %>;\n"),
    ("a.ts", "const a = b |> c;\n"),
    ("a.c", "#define OPEN {\n"),
    ("tsconfig.json", '{\n  // Be strict.\n  "strict": true\n}\n'),
    ("a.md", "## Example\n\nOne.\n\n## Example\n\nTwo.\n"),
]


def advice(records):
    return [note for record in records for note in record.get("advice", ())]


def passes(records):
    return all(record["verdict"] == "passed" and "skipped" not in record for record in records)


@pytest.mark.parametrize(("name", "text"), HONEST)
def test_honest_work_passes_with_nothing_to_tell(name, text):
    records = chain(case({name: text}))

    assert passes(records) and not advice(records), records[-1]


@pytest.mark.parametrize(("name", "text", "line"), BAD)
def test_a_rejection_quotes_the_file_the_line_and_the_text(name, text, line):
    record = chain(case({name: text}))[-1]

    assert record["verdict"] == "rejected" and record["reason"].startswith(f"output/{name} ")
    _, _, quotation = record["reason"].partition(f"Line {line}")
    assert quotation.partition('"')[2][:8].rstrip('".') in text.split("\n")[line - 1] and quotation


@pytest.mark.parametrize(("name", "text"), DOUBTFUL)
def test_what_is_not_certain_is_a_note(name, text):
    records = chain(case({name: text}))

    assert passes(records), records[-1]
    assert [note.split()[0] for note in advice(records)] == [f"output/{name}"]


@pytest.mark.parametrize(("name", "text"), [("a.py", "\n"), ("a.html", " \n"), ("a.xlsx", "a,b\n1,2\n")])
def test_a_file_that_is_blank_or_only_named_like_a_workbook_is_refused(name, text):
    record = chain(case({name: text}))[-1]

    assert (record["gate"], record["verdict"]) == ("file", "rejected")


@pytest.mark.parametrize(
    "work",
    [
        {"result": {"most_common": "TODO", "count": 14}},
        {"result": {"found": [{"file": "a.py", "line": 3, "text": "TODO: retry"}]}},
        {"files": {"a.md": "## app.py\n\n- TODO: handle the timeout\n"}},
    ],
)
def test_a_marker_that_the_task_asks_about_is_only_a_note(work):
    audit = chain(case(task="List the TODO comments", **work))

    assert passes(audit) and len(advice(audit)) == 1
    assert not passes(chain(case(task="Write about tides", **work)))


def test_an_audit_that_was_left_unwritten_is_refused():
    assert not passes(chain(case({"a.md": "TODO: write the summary\n"}, task="List the TODO comments")))


def test_a_file_from_another_folder_does_not_stand_in_unnoticed():
    records = chain(case({"en/a.md": "Hello."}, declared={"output/de/a.md": "output/en/a.md"}))

    [note] = advice(records)
    assert note.startswith("output/de/a.md was not written. output/en/a.md")


def test_a_schema_is_shown_in_its_own_script():
    record = chain(case({"a.json": "{}"}, schemas={"output/a.json": {"required": ["价格"]}}))[-1]

    assert "价格" in record["remedy"]


@pytest.mark.parametrize("source", ["type Pair[T] = tuple[T, T]\n", 'print(f"{row["a"]}")\n', 'x = t"{a}"\n'])
def test_python_newer_than_the_worker_is_not_refused(source):
    assert passes(chain(case({"a.py": source})))


@pytest.mark.parametrize(
    ("fields", "told"),
    [
        ({"files": {"side.log": ""}}, "output/side.log is empty."),
        ({"files": {"side.md": "TBD"}}, "output/side.md holds the placeholder"),
        ({"files": {"side.png": "text"}}, "output/side.png is not a PNG"),
        ({"unwritten": ["r.md"]}, "The task names r.md"),
        ({"task": "Draw a bar chart of sales"}, "The task may ask for a file (chart)"),
    ],
)
def test_what_is_not_owed_is_a_note(fields, told):
    records = chain(case(declared={}, **fields))

    [note] = advice(records)
    assert passes(records) and note.startswith(told)
