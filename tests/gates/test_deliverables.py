"""Which files a task asks for, and which file stands for each."""

import pytest

from awp_celery.engine.delegation.deliverables import Deliverables, guessed_names, owed_names
from awp_celery.engine.delegation.task_files import kind_of_file_asked
from awp_celery.runlog.files import FileRef, Files, Writer


def made(*paths, empty=()):
    return {path: FileRef(path, 0 if path in empty else 9) for path in paths}


GIVEN = ["workspace/inputs/mail.txt"]


@pytest.mark.parametrize(
    ("task", "owed", "unwritten"),
    [
        ("Write report.md, data.csv and a.png.", [], ["report.md", "data.csv", "a.png"]),
        ("Read sales.csv and save the totals in `output/totals.json`", ["output/totals.json"], []),
        ("Read _workspace_dir/a.csv; the result goes to _output_dir/r.md.", ["output/r.md"], []),
        ("Write output/run.log and notes.txt", ["output/run.log"], ["notes.txt"]),
        ("Sum _workspace_dir/inputs/sales.csv", [], []),
        ("Write a summary of other.csv", [], []),
        ("Write a reply to mail.txt", [], []),
        ("Create a Node.js tutorial like https://example.com/output/a.html", [], []),
        ("Do not create output/notes.txt. Explain how to write setup.py.", [], []),
        ("Why does my build fail to write output/app.js?", [], []),
        ("不要编造数据，把报告写入output/r.md", ["output/r.md"], []),
        ("Do not make up numbers, keep the report in output/r.md", ["output/r.md"], []),
        ("Do not create output/a.md, output/b.md, or output/c.md", [], []),
        ("Read output/a.md, output/b.md and write output/c.md", ["output/c.md"], []),
        ("Write a review: output/r.md", ["output/r.md"], []),
        ("Do not write anything except output/r.md", ["output/r.md"], []),
        ("Explain how to build a shed in output/guide.md", [], ["output/guide.md"]),
        ("Write output/Dockerfile and output/site/", ["output/site"], ["output/Dockerfile"]),
        ("Put it all in output/", [], []),
        ("เขียนลงใน output/รายงานที่ดี.md", ["output/รายงานที่ดี.md"], []),
        ("Write output/a.md. Optionally write output/x.md", ["output/a.md"], ["output/x.md"]),
        ("If there are errors, list them in output/e.md", [], ["output/e.md"]),
        ("Write one file for each, e.g. output/r2.md", [], ["output/r2.md"]),
        ("Can you write output/a.md?", ["output/a.md"], []),
        ("请把结果写入output/报告.md文件。", ["output/报告.md"], []),
        ("不要创建output/a.md。请写report.md文件", [], ["report.md"]),
        ("結果を_output_dir/r.mdに保存してください。", ["output/r.md"], []),
        ("Прочитай mail.txt и запиши ответ в output/ответ.md", ["output/ответ.md"], []),
        ("اكتب التقرير في output/report.md", ["output/report.md"], []),
    ],
)
def test_what_a_task_makes_owed_and_what_is_a_guess(task, owed, unwritten):
    assert owed_names(task, [], GIVEN) == owed
    assert guessed_names(task, owed, GIVEN, {}) == ([], unwritten)


@pytest.mark.parametrize(
    ("task", "name"), [("Write r.md", "r.md"), ("请写报告.md文件", "报告.md"), ("Fix main.zig", "main.zig")]
)
def test_a_guess_that_was_written_is_a_deliverable(task, name):
    assert guessed_names(task, [], [], made(f"output/{name}", "output/other.md")) == ([name], [])


def test_a_file_that_is_owed_by_its_folder_is_no_guess():
    assert guessed_names("Draw a.png", ["charts"], [], made("output/charts/a.png")) == ([], [])


def test_the_plan_and_the_task_both_count():
    described = {"description": "Fill _output_dir/b.md"}
    plan = [described, {"required_outputs": "./a.md"}]

    assert owed_names("Write output/c.md and output/a.md", plan, []) == ["a.md", "output/c.md"]
    assert owed_names("Write c.md", [described, {"required_outputs": [None, 3]}], []) == ["output/b.md"]


@pytest.mark.parametrize(
    ("task", "kind"),
    [
        ("Create a bar chart of sales", "chart"),
        ("Produce a PDF report.", "pdf"),
        ("Deliver the figures for March as a CSV file", "csv"),
        ("Plot a graph showing growth", "graph"),
        ("Find a suitable name", None),
        ("Explain this graph and that table", None),
        ("Make a table comparing both", None),
        ("Write a CSV parser", None),
        ("Write a summary of the input file", None),
        ("What is the easiest way to create a PDF in Python?", None),
        ("Can you draw a chart?", "chart"),
        ("Do not create any files", None),
    ],
)
def test_the_kind_of_file_that_a_task_asks_for(task, kind):
    assert kind_of_file_asked(task) == kind


@pytest.mark.parametrize(
    ("files", "best"),
    [
        (made("output/r.md", "output/sub/r.md"), "output/r.md"),
        (made("output/r.md", "output/sub/r.md", empty=["output/r.md"]), "output/r.md"),
        (made("output/r.md", "output/sub__r.md"), "output/r.md"),
        (made("output/sub__r.md", "output/r.md", empty=["output/r.md"]), "output/sub__r.md"),
        (made("output/a/b/r.md", "output/a/r.md"), "output/a/b/r.md"),
        (made("output/a/r.md", "output/b/r.md"), "output/b/r.md"),
        (made("workspace/r.md", "output/our.md"), None),
    ],
)
def test_the_declared_path_wins_then_the_deepest_and_the_newest(files, best):
    deliverables = Deliverables(["r.md"], files)

    assert deliverables.found == {"r.md": best}
    assert deliverables.final() == ({"output/FINAL/r.md": files[best]} if best and files[best].size else {})


def test_deliverables_with_one_file_name_stay_apart():
    files = made("output/r.md", "output/docs/r.md", "output/charts/a.png")
    final = Deliverables(["r.md", "docs/r.md", "charts"], files).final()

    assert {path.removeprefix("output/FINAL/"): ref.digest for path, ref in final.items()} == {
        "r.md": "output/r.md",
        "docs/r.md": "output/docs/r.md",
        "a.png": "output/charts/a.png",
    }


def test_a_declared_folder_keeps_its_inner_folders():
    files = made("output/site/index.html", "output/site/css/s.css")

    assert set(Deliverables(["site"], files).final()) == {"output/FINAL/index.html", "output/FINAL/css/s.css"}


def test_a_doubtful_path_that_was_written_leaves_no_note():
    files = made("output/Dockerfile")

    assert guessed_names("Write output/Dockerfile", [], [], files) == (["output/Dockerfile"], [])


def test_neither_inputs_nor_promoted_copies_count_as_work():
    files, ref = Files({"output/given.md": ["given", 9]}), FileRef("made", 9)
    list(files.write(2, Writer("step", "step", 0, 2), {"output/r.md": ref}))
    list(files.promote(3, {"output/FINAL/r.md": ref}))

    assert list(files.made()) == ["output/FINAL/r.md", "output/r.md"]
    assert files.worked_on() == {"output/r.md": ref}
