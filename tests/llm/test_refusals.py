"""What a model refuses is remembered as widely as it is true, and no wider."""

from dataclasses import replace
from typing import Any

import pytest

from awp_celery.llm.routing import Route, route
from awp_celery.llm.types import Request, SentAgain, tool_result
from awp_celery.testing import Failure, ScriptedModel
from tests.llm.support import HELLO, READ, ask, failure_of, route_to

SCHEMA = {"type": "object", "properties": {}, "additionalProperties": False}
OTHER_SCHEMA = SCHEMA | {"title": "Other"}
TOOLS = {"tools": (READ,)}


def open_model(model: ScriptedModel) -> Route:
    return route("open-model", None, {"LLM_BASE_URL": model.url})


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("temperature", 0.2, "Unsupported parameter: 'temperature' is not supported with this model."),
        (
            "temperature",
            0.2,
            "Unsupported value: 'temperature' does not support 0.2. Only the default (1) is.",
        ),
        ("top_p", 0.5, "`top_p` is deprecated for this model."),
        ("reasoning_effort", "low", "Unrecognized request argument supplied: reasoning_effort"),
        ("reasoning_effort", "low", '"open-model" does not support thinking'),
        (
            "reasoning_effort",
            "low",
            "{'loc': ('reasoning_effort',), 'type': 'extra_forbidden', 'input': 'low'}",
        ),
        ("parallel_tool_calls", False, "Unknown field: parallel_tool_calls"),
        ("tool_choice", "required", "open-model does not support this tool_choice"),
    ],
)
def test_an_unsupported_parameter_is_left_out_with_a_warning(name: str, value: Any, complaint: str) -> None:
    request = replace(HELLO, **TOOLS, **{name: value})
    warnings: list[str] = []
    with ScriptedModel([Failure(400, complaint), "ok"]) as model:
        assert failure_of(open_model(model), request).retryable
        ask(open_model(model), request, warn=warnings.append)
    assert [name in call.body for call in model.calls] == [True, False]
    assert warnings == [f"open-model refuses {name}, so it is left out."]


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("temperature", 7, "temperature must be 2 or less"),
        ("temperature", 7, "A temperature of 7.0 is not supported."),
        ("top_p", 3, "Invalid 'top_p': decimal above maximum value. Expected a value <= 1."),
        (
            "reasoning_effort",
            "max",
            "Unsupported value: 'reasoning_effort' does not support 'max' with this model.",
        ),
        ("reasoning_effort", "hihg", "reasoning_effort: unknown variant, expected one of `low`, `high`"),
        ("tool_choice", "file.raed", "Invalid value for 'tool_choice': unknown function."),
        (
            "temperature",
            0.2,
            "Invalid schema for function 'file_read': 'temperature' has an unsupported type.",
        ),
    ],
)
def test_a_bad_value_is_an_error_and_teaches_nothing(name: str, value: Any, complaint: str) -> None:
    request = replace(HELLO, **TOOLS, **{name: value})
    with ScriptedModel([Failure(400, complaint), "ok"]) as model:
        assert not failure_of(open_model(model), request).retryable
        ask(open_model(model), request)
    assert model.calls[1].body == model.calls[0].body


@pytest.mark.parametrize(
    ("name", "refused", "other", "complaint"),
    [
        (
            "top_p",
            {"temperature": 0.1, "top_p": 0.5},
            {"top_p": 0.5},
            "`temperature` and `top_p` cannot both be set",
        ),
        (
            "reasoning_effort",
            TOOLS | {"reasoning_effort": "low"},
            {"reasoning_effort": "low"},
            "Function tools with reasoning_effort are not supported in /v1/chat/completions.",
        ),
        (
            "tool_choice",
            TOOLS | {"tool_choice": "file.read"},
            TOOLS | {"tool_choice": "none"},
            "Invalid tool_choice type: 'object'.",
        ),
    ],
)
def test_a_refusal_holds_only_in_its_circumstances(
    name: str, refused: Any, other: Any, complaint: str
) -> None:
    with ScriptedModel([Failure(400, complaint), "ok", "ok"]) as model:
        failure_of(open_model(model), replace(HELLO, **refused))
        ask(open_model(model), replace(HELLO, **refused))
        ask(open_model(model), replace(HELLO, **other))
    assert [name in call.body for call in model.calls] == [True, False, True]


@pytest.mark.parametrize("model_name", ["gpt-4o", "gpt-6.1-terra", "claude-opus-5"])
@pytest.mark.parametrize(
    ("complaint", "others_keep_theirs"),
    [
        ("Invalid schema for response_format 'result': In context=(), 'oneOf' is not supported.", True),
        ("output_config.format.schema: Unsupported keyword at temperature.", True),
        ("Schema is too complex for compilation.", True),
        ("Invalid parameter: 'text.format' of type 'json_schema' is not supported with this model.", False),
        ("This model does not support output format.", False),
    ],
)
def test_an_odd_schema_gives_way_alone(model_name: str, complaint: str, others_keep_theirs: bool) -> None:
    warnings: list[str] = []
    with ScriptedModel([Failure(400, complaint), "{}", "{}"]) as model:
        to = route_to(model.url, model_name)
        assert failure_of(to, replace(HELLO, schema=SCHEMA)).retryable
        ask(to, replace(HELLO, schema=SCHEMA), warn=warnings.append)
        ask(to, replace(HELLO, schema=OTHER_SCHEMA))
    assert ["json_schema" in str(call.body) for call in model.calls] == [True, False, others_keep_theirs]
    assert "schema" in warnings[0]


@pytest.mark.parametrize(
    ("model_name", "field", "complaint"),
    [
        ("gpt-6.1-terra", "include", "Encrypted content is not supported with this model."),
        (
            "gpt-6.1-terra",
            "reasoning",
            "Unsupported parameter: 'reasoning.effort' is not supported with this model.",
        ),
        ("gpt-6.1-terra", "stream", "Your organization must be verified to stream this model."),
        ("gpt-4o", "stream_options", "Unrecognized request argument supplied: stream_options"),
        ("claude-opus-5", "cache_control", "cache_control: Extra inputs are not permitted"),
        ("claude-opus-5", "output_config", "This model does not support the effort parameter."),
    ],
)
def test_each_wires_own_fields_can_be_refused(model_name: str, field: str, complaint: str) -> None:
    request = replace(HELLO, reasoning_effort="low", sent_again=SentAgain(conversation=True))
    with ScriptedModel([Failure(400, complaint), "ok"]) as model:
        assert failure_of(route_to(model.url, model_name), request).retryable
        ask(route_to(model.url, model_name), request)
    assert set(model.calls[0].body) - set(model.calls[1].body) == {field}


@pytest.mark.parametrize(
    ("complaint", "stand_in"),
    [
        ("The `reasoning_content` in the thinking mode must be passed back.", "'reasoning_content': ''"),
        (
            "Function call is missing a thought_signature in functionCall parts.",
            "skip_thought_signature_validator",
        ),
    ],
)
def test_a_server_that_insists_on_reasoning_gets_a_stand_in(complaint: str, stand_in: str) -> None:
    calls: Any = [{"id": "c", "name": "file.read", "arguments": "{}"}]
    turn: Any = {"role": "assistant", "content": "", "tool_calls": calls}
    request = Request((*HELLO.messages, turn, tool_result("c", "1")), tools=(READ,))
    with ScriptedModel([Failure(400, complaint)] * 2) as model:
        errors = [failure_of(open_model(model), request) for _ in range(2)]
    assert [error.retryable for error in errors] == [True, False]
    assert [stand_in in str(call.body) for call in model.calls] == [False, True]
