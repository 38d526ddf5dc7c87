import pytest

from tests.engine.driver import graph

WHOLE = {"answer": "fine", "notes": "private", "confidence": 0.9}
ANSWER = {"answer": "fine", "confidence": 0.9}
FIELDS = {"answer": {"type": "string"}, "notes": {"type": "string"}, "confidence": {"type": "number"}}
RULE = {"from_agent": "a", "fields": ["answer"], "to_agents": ["b"]}


@pytest.mark.parametrize(
    ("sharing", "producer", "reader", "expected"),
    [
        ({"strategy": "full"}, {"share_output": ["answer"]}, {}, WHOLE),
        ({"strategy": "selective"}, {}, {}, WHOLE),
        ({"strategy": "selective"}, {"share_output": ["answer"]}, {}, ANSWER),
        ({"strategy": "selective"}, {}, {"share_input": {"a": ["answer"]}}, ANSWER),
        ({"strategy": "selective"}, {"share_output": ["answer"]}, {"share_input": {"a": ["notes"]}}, WHOLE),
        ({"strategy": "selective", "rules": [RULE]}, {}, {}, ANSWER),
        ({"strategy": "selective", "rules": [{**RULE, "to_agents": ["c"]}]}, {}, {}, {"confidence": 0.9}),
        ({"strategy": "isolated"}, {"share_output": ["answer"]}, {}, None),
        ({"strategy": "isolated"}, {}, {"share_input": {"a": ["answer"]}}, ANSWER),
        ({"strategy": "isolated"}, {}, {"share_input": {"a": []}}, WHOLE),
    ],
)
def test_what_a_node_is_shown(sharing, producer, reader, expected):
    run = graph(
        {"a": producer, "b": {"depends_on": ["a"], **reader}, "c": ["b"]},
        agents={"a": {"output": {"contract": FIELDS}}},
        manifest={"state": {"sharing": sharing}},
    )
    run.complete("a", notes="private")
    assert run.shown("b").get("a") == expected
    assert run.shown("b")["task"] == "the task"
    assert run.state["a"] == WHOLE


def test_a_step_keeps_seeing_the_state_it_was_scheduled_with():
    run = graph({"a": [], "b": []}, execution={"scheduler": "ready_queue"})
    run.complete("a")
    assert run.shown("b") == {"task": "the task"}


def test_auto_inject_fills_only_what_the_caller_left_out():
    injected = {"tone": "dry", "task": "other", "label": "{{RUN_ID}} at {{TIMESTAMP}}", "depth": 2}
    run = graph({"a": []}, {"tone": "warm"}, manifest={"state": {"auto_inject": injected}})
    assert run.shown("a") == {"tone": "warm", "task": "the task", "label": "run-1 at 2030-01-01", "depth": 2}


@pytest.mark.parametrize(
    ("strategy", "source", "variable", "expected"),
    [
        ("isolated", "tickets", "one", {"one": "x", "desk": {"open": ["y"], "name": "n"}}),
        ("isolated", "tickets", "tickets", {"tickets": "x", "desk": {"open": ["y"], "name": "n"}}),
        ("isolated", "state.desk.open", "one", {"one": "y", "tickets": ["x"], "desk": {"name": "n"}}),
        ("full", "tickets", "one", {"one": "x", "tickets": ["x"], "desk": {"open": ["y"], "name": "n"}}),
    ],
)
def test_an_isolated_item_is_not_shown_its_list(strategy, source, variable, expected):
    given = {"tickets": ["x"], "desk": {"open": ["y"], "name": "n"}}
    fan_out = {"enabled": True, "source_field": source, "variable": variable}
    run = graph({"a": {"fan_out": fan_out}}, given, manifest={"state": {"sharing": {"strategy": strategy}}})

    assert run.shown("a[0]") == {**expected, "task": "the task", "_fan_out_index": 0}
    assert given.items() <= run.state.items()
