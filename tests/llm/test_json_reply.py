"""Finding the JSON object in a model's reply, and refusing one that is broken or cut off."""

import json
from contextlib import suppress
from typing import Any

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from awp_celery.llm.json_reply import UnreadableReply, read_json, salvage_json

SEEDED = settings(max_examples=100, derandomize=True, deadline=None, database=None)
PIECES = st.lists(st.sampled_from([*'{}[]":,\\\n a1', "```", "</think>", "<think>", "NaN", "\\ud800"])).map(
    "".join
)
VALUES = st.recursive(
    PIECES | st.integers(), lambda inner: st.lists(inner) | st.dictionaries(PIECES, inner), max_leaves=5
)
OBJECTS = st.dictionaries(PIECES, VALUES, min_size=1, max_size=3)
WRAPPINGS = [
    "%s",
    "```json\n%s\n```",
    "Here {it} is [1]: %s Enjoy!",
    '<think>{"a": </think>%s',
    "hm {\n</think>\n%s",
]


@SEEDED
@given(OBJECTS, st.sampled_from(WRAPPINGS))
def test_a_wrapped_object_is_read_exactly(value: dict[str, Any], wrapping: str) -> None:
    assert read_json(wrapping % json.dumps(value)) == value


@SEEDED
@given(OBJECTS, st.sampled_from(WRAPPINGS))
def test_a_cut_off_object_is_refused(value: dict[str, Any], wrapping: str) -> None:
    text = json.dumps(value)
    for length in range(len(text)):
        with pytest.raises(UnreadableReply):
            read_json(wrapping.partition("%s")[0] + text[:length])


@SEEDED
@given(PIECES)
def test_whatever_is_returned_can_be_stored(text: str) -> None:
    for read in (read_json, salvage_json):
        with suppress(UnreadableReply):
            json.dumps(read('{"a":' + text), allow_nan=False, ensure_ascii=False).encode()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('{"a": "line\nbreak\t"}', {"a": "line\nbreak\t"}),
        ('{"a": "\\ud800 \\ud83d\\ude00 \udc00"}', {"a": "\ufffd 😀 \ufffd"}),
        ('Like {"long example": 0}:\n```json\n{"a": 1}\n```', {"a": 1}),
        ('Maybe {"long draft": 0}</think>{"a": 1}', {"a": 1}),
        ('\ufeff{"a": 1}', {"a": 1}),
    ],
)
def test_reads(text: str, value: object) -> None:
    assert read_json(text) == value


@pytest.mark.parametrize(
    "text",
    [
        "",
        '[{"a": 1}]',
        '```json\n[{"a": 1}, {"a": 2}]\n```',
        '{"a": NaN}',
        '{"a": 1e999}',
        "{'a': {\"b\": 1}}",
        '{"a": 1}, "b": {"c": "the longer part"}}',
        '<think>maybe {"a": 1}',
        'Like {"long example": 0}. Answer: {"a": ',
        '{"a":' * 200 + "1" + "}" * 200,
    ],
)
def test_refuses(text: str) -> None:
    with pytest.raises(UnreadableReply):
        read_json(text)


@pytest.mark.parametrize(
    "piece", ["{", "[", '{"', '{"a":', "{ ", '{"a" x} ', "\\", "</think>", "```", "{a", " "]
)
def test_long_repetitions_are_refused(piece: str) -> None:
    # Quadratic work would not finish within the suite's timeout.
    for text in (piece * 300_000, '{"' + piece * 300_000):
        with pytest.raises(UnreadableReply):
            read_json(text)


def test_salvage_marks_only_what_it_mends() -> None:
    assert salvage_json('Sure: {"a": 1}') == {"a": 1}
    assert salvage_json('```json\n{"a": [{"b": "cu') == {"a": [{"b": "cu"}], "_repaired": True}
    assert salvage_json('```json\n{"a": {"b": 1}\n```') == {"a": {"b": 1}, "_repaired": True}
    for text in ("no JSON here", "{", '[{"a": 1}]'):
        with pytest.raises(UnreadableReply):
            salvage_json(text)
