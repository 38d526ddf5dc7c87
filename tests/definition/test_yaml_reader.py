"""From bytes to YAML values: encodings, types, aliases, errors and size limits."""

import json
from typing import Any

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from awp_celery.definition.files.text import decode
from awp_celery.definition.syntax.document import plain
from awp_celery.definition.syntax.problems import InvalidWorkflow
from awp_celery.definition.syntax.yaml_reader import read_document
from awp_celery.errors import InvalidInput, LimitExceeded
from awp_celery.limits import Limits


def read_mapping(data: bytes, name: str, limits: Limits) -> dict[str, Any]:
    root, problems = read_document(data, name, limits)
    if problems:
        raise InvalidWorkflow(problems)
    return plain(root)


def read(text: str, limits: Limits | None = None) -> dict[str, Any]:
    return read_mapping(text.encode(), "f.yaml", limits or Limits())


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_is_the_same_however_it_was_saved(encoding: str, newline: str) -> None:
    text = "name: Café “Größe” €\nnext: 1\n"
    assert decode(text.replace("\n", newline).encode(encoding)) == text


def test_a_stray_byte_does_not_garble_the_rest() -> None:
    assert decode("Größe für Zo".encode() + b"\xeb") == "Größe für Zoë"
    assert decode("„Gruß“".encode("cp1252")) == "„Gruß“"


def test_words_dates_and_padded_numbers_stay_text() -> None:
    assert read("on: [no, 2026-01-02, 007, 12:30, .nan, 1e5, '5', !!str 6]") == {
        "on": ["no", "2026-01-02", "007", "12:30", ".nan", "1e5", "5", "6"]
    }


def test_numbers_booleans_and_nulls_are_typed() -> None:
    assert read("1: [1_000, -2.5, 1.0e+3, True, false, ~]\nempty:") == {
        "1": [1000, -2.5, 1000.0, True, False, None],
        "empty": None,
    }


def test_merges_yield_to_written_keys_and_aliases_are_copies() -> None:
    values = read("base: &base {x: [1], y: 2}\nother: {y: 3, <<: *base}")
    assert values["other"] == {"x": [1], "y": 3}
    assert values["other"]["x"] is not values["base"]["x"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a: 1\nb: 2\na: 3", "f.yaml:3: .*`a` is already set on line 1"),
        ("a:\n\tb: 1", "f.yaml:2: .*tab"),
        ("a: 1\nb: c: d", "f.yaml:2: .*not valid YAML"),
        ("a: 1\nb: \x07", "f.yaml:2: .*control character"),
        ("a: !!python/name:len ''", "f.yaml:1: .*tag"),
        ("a: &a [*a]", "f.yaml:1: .*alias"),
        ("a: {{workflow.name}}", "f.yaml:1: .*Quote"),
        ("a: 1\n---\nb: 2", "f.yaml:3: .*second YAML document"),
        ("- a", "not a map"),
    ],
)
def test_unreadable_yaml_names_file_line_and_cause(text: str, expected: str) -> None:
    with pytest.raises(InvalidInput, match=expected):
        read(text)


def nested_aliases(width: int, levels: int) -> str:
    return "k0: &k0 []\n" + "".join(
        f"k{n}: &k{n} [{', '.join([f'*k{n - 1}'] * width)}]\n" for n in range(1, levels)
    )


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (nested_aliases(width=9, levels=30), "yaml_values"),
        (nested_aliases(width=1, levels=100), "yaml_depth"),
        ("a: " + "[" * 100_000, "yaml_depth"),
        (f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 100}]", "yaml_bytes"),
        ("#" * 5_000_000, "yaml_bytes"),
    ],
    ids=["wide aliases", "deep aliases", "deep lists", "long aliases", "large file"],
)
def test_limits_refuse_by_name(text: str, limit: str) -> None:
    with pytest.raises(LimitExceeded, match=f"limits.{limit}"):
        read(text)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner) | st.dictionaries(st.text("abno", min_size=1), inner),
    max_leaves=10,
)


@settings(derandomize=True, deadline=None, database=None)
@given(JSON)
def test_dumped_values_are_read_back(value: Any) -> None:
    assert read(yaml.safe_dump({"value": value})) == {"value": value}


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.binary(max_size=30) | st.text("a1:-[]{}&*!<?|'\"\\ \n\t,.#%").map(str.encode))
def test_any_bytes_give_json_values_or_a_refusal(data: bytes) -> None:
    try:
        values = read_mapping(data, "f.yaml", Limits())
    except InvalidInput:
        return
    assert json.loads(json.dumps(values, allow_nan=False)) == values
