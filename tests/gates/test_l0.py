"""The checks of the first gate."""

import random

import pytest

from awp_celery.engine.simhash import simhash, similarity
from awp_celery.gates import repetition
from awp_celery.gates.chain import apply_gate
from tests.gates.cases import case, paragraph

TIDES = paragraph("tide", 201)
EARLIER = {"earlier_sizes": {"output/a.txt": 600}}
CLAIMED = {"formats": {"output/a.txt": "json"}}


@pytest.mark.parametrize(
    ("check", "name", "rejected", "accepted", "fields"),
    [
        ("no_placeholder", "a.md", "Results\n\nTODO: add them", "Keep your TODO list short.", {}),
        ("no_placeholder", "a.md", "# T\n\nAuthor Name\n", "| Author Name | Year |", {}),
        ("no_placeholder", "a.md", "Cost: [to be filled]", "The tank needs to be filled.", {}),
        ("no_placeholder", "a.md", "Total: ???", 'Really??? Search for `FIXME` or "TBD".', {}),
        ("no_text_loop", "a.md", f"{TIDES}\n\nSo.\n\n{TIDES} again", f"{TIDES}\n\n{paragraph('moon')}", {}),
        ("no_text_loop", "a.md", f"{TIDES}\n\n{TIDES.upper()}", "Too short.\n\nToo short.", {}),
        ("file_size_delta", "a.txt", "x" * 1501, "x" * 1500, EARLIER),
        ("no_duplicate_headings", "a.md", "## Aim\n## Cost\n## AIM", "## 2\n### Fixed\n## 1\n### Fixed", {}),
        ("no_duplicate_headings", "a.md", "# Aim\n# Aim #", "```sh\n# build\n# build\n```", {}),
        ("no_duplicate_headings", "a.tex", r"\section{A} \section*{a}", r"\section{A} \section{B}", {}),
        ("balanced_delimiters", "a.py", "print((1)", "print(':)')  # (", {}),
        ("balanced_delimiters", "a.js", "if (a) { b();", '/[(]/.test(a); log("}"); /* ( */ // [', {}),
        ("json_valid_if_claimed", "a.json", "{'a': 1}", '{"a": ":)"}', {}),
        ("json_valid_if_claimed", "a.txt", "words", "[1]", CLAIMED),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_each_check_rejects_and_accepts(check, name, rejected, accepted, fields):
    record = apply_gate("l0", case({name: rejected}, **fields))

    assert (record["verdict"], record["l0_check"], record["violating_path"]) == (
        "rejected",
        check,
        f"output/{name}",
    )
    assert apply_gate("l0", case({name: accepted}, **fields)) == {"gate": "l0", "verdict": "passed"}


def test_uneven_brackets_in_prose_are_only_noted():
    record = apply_gate("l0", case({"a.md": "1) first 2) second"}))

    assert (record["verdict"], record["note"]) == ("passed", 'output/a.md has 0 "(" and 2 ")".')
    assert "skipped" not in record


def test_a_stub_may_grow():
    assert (
        apply_gate("l0", case({"a.txt": "x" * 9000}, earlier_sizes={"output/a.txt": 20}))["verdict"]
        == "passed"
    )


def test_the_workflow_chooses_the_checks():
    record = apply_gate("l0", case({"a.json": "TODO"}, l0_checks=["json_valid_if_claimed"]))

    assert record["l0_check"] == "json_valid_if_claimed"


def test_a_check_that_raises_does_not_hide_the_next():
    extra = {"broken": lambda *_: 1 / 0, "signed": lambda *_: {"ok": False, "reason": "no signature"}}
    record = apply_gate("l0", case({"a.md": "Text."}, extra_checks=extra))

    assert record["reason"] == "output/a.md fails signed: no signature."
    assert record["note"].startswith("gate raised, skipped: ZeroDivisionError")
    assert record["skipped"]


def test_common_words_alone_make_no_loop():
    first, second = (" ".join(f"the {word}" for word in paragraph(each).split()) for each in ("sun", "sea"))

    assert similarity(simhash(first), simhash(second)) == 1
    assert repetition.first_repeat([first, second]) is None


def test_bands_find_any_two_hashes_within_six_bits(monkeypatch):
    chance = random.Random(1)
    for _ in range(200):
        first = chance.getrandbits(64)
        hashes = iter([first, first ^ sum(1 << bit for bit in chance.sample(range(64), 6))])
        monkeypatch.setattr(repetition, "simhash_of_words", lambda _, hashes=hashes: next(hashes))

        assert repetition.first_repeat([TIDES, f"{TIDES} again"])
