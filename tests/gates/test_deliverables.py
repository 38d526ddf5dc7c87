"""Which files a task asks for, and which file stands for each."""

import pytest

from awp_celery.engine.delegation.deliverables import Deliverables, declared_names, kind_of_file_asked
from awp_celery.runlog.files import FileRef, Files, Writer


def made(*paths, empty=()):
    return {path: FileRef(path, 0 if path in empty else 9) for path in paths}


@pytest.mark.parametrize(
    ("task", "names"),
    [
        ("Write report.md, data.csv and a.png.", ["report.md", "data.csv", "a.png"]),
        ("Read sales.csv and save the totals in `output/totals.json`", ["output/totals.json"]),
        ("Create a file named notes.txt", ["notes.txt"]),
        ("Read _workspace_dir/a.csv; the result goes to _output_dir/r.md.", ["output/r.md"]),
        ("Sum _workspace_dir/inputs/sales.csv", []),
        ("Write a summary of other.csv", []),
        ("Write a summary of the figures in other.csv", []),
        ("Write a reply to mail.txt", []),
        ("Create a Node.js tutorial about example.com", []),
        ("Do not create notes.txt. Explain how to write setup.py.", []),
    ],
)
def test_the_files_that_a_task_asks_for(task, names):
    assert declared_names(task, [], ["workspace/inputs/mail.txt"]) == names


def test_the_plan_comes_before_the_task():
    described = {"description": "Fill _output_dir/b.md"}

    assert declared_names("Write c.md", [described, {"required_outputs": "./a.md"}], []) == ["a.md"]
    assert declared_names("Write c.md", [described, {"required_outputs": [None, 3]}], []) == ["output/b.md"]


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
        ("Do not create any files", None),
    ],
)
def test_the_kind_of_file_that_a_task_asks_for(task, kind):
    assert kind_of_file_asked(task) == kind


@pytest.mark.parametrize(
    ("files", "best"),
    [
        (made("output/sub/r.md", "output/r.md"), "output/sub/r.md"),
        (made("output/sub/r.md", "output/r.md", empty=["output/sub/r.md"]), "output/r.md"),
        (made("output/r.md", "output/sub__r.md"), "output/sub__r.md"),
        (made("output/sub__r.md", "output/r.md"), "output/r.md"),
        (made("workspace/r.md", "output/our.md"), None),
    ],
)
def test_the_deepest_copy_wins_and_then_the_newest(files, best):
    deliverables = Deliverables(["r.md"], files)

    assert deliverables.found == {"r.md": best}
    assert deliverables.final() == ({"output/FINAL/r.md": files[best]} if best else {})


def test_deliverables_with_one_file_name_stay_apart():
    files = made("output/r.md", "output/docs/r.md", "output/charts/a.png")
    final = Deliverables(["r.md", "docs/r.md", "charts"], files).final()

    assert {path.removeprefix("output/FINAL/"): ref.digest for path, ref in final.items()} == {
        "r.md": "output/r.md",
        "docs/r.md": "output/docs/r.md",
        "a.png": "output/charts/a.png",
    }


def test_neither_inputs_nor_promoted_copies_count_as_work():
    files, ref = Files({"output/given.md": ["given", 9]}), FileRef("made", 9)
    list(files.write(2, Writer("step", "step", 0, 2), {"output/r.md": ref}))
    list(files.promote(3, {"output/FINAL/r.md": ref}))

    assert list(files.made()) == ["output/FINAL/r.md", "output/r.md"]
    assert files.worked_on() == {"output/r.md": ref}
