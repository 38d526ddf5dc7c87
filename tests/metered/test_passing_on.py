"""What a provider is sent of a library's request, and what the library is sent back."""

import json

import pytest

from awp_celery.testing import Answer, Disconnect, Failure
from tests.metered.support import ANTHROPIC_KEY, CLIENT, OPENAI_KEY, answer_of, calling_agent, spoken
from tests.support.folders import QUICK_RETRY, graph_files
from tests.support.tools import calling, with_tools

EACH_WIRE = pytest.mark.parametrize("wire", ["chat", "responses", "messages"])
CAP_FIELDS = {"chat": "max_completion_tokens", "responses": "max_output_tokens", "messages": "max_tokens"}


@EACH_WIRE
def test_a_body_goes_out_as_it_came_with_a_cap_and_the_workers_key(hosted, wire):
    hosted.model.script = "Hello."
    handle = hosted.submit(
        calling_agent(f"""
            body = body_for({wire!r}, "Hi", newfangled={{"a": None}})
            answer = [body, post({wire!r}, body, headers={{"anthropic-beta": "b1"}}), str(os.environ)]
        """)
    )
    result = handle.result(60)

    body, (status, _, text), environment = answer_of(result)
    [call] = hosted.model.calls
    assert (call.wire, call.body) == (wire, body | {CAP_FIELDS[wire]: 16_384 + 25_000})
    assert (ANTHROPIC_KEY if wire == "messages" else OPENAI_KEY) in str(call.headers)
    assert (call.headers["anthropic-beta"], "awp-token" in str(call.headers)) == ("b1", False)
    assert (status, "Hello." in text, result.usage.tokens) == (200, True, call.tokens)
    assert "[redacted]" not in environment and "'OPENAI_AGENTS_DISABLE_TRACING': '1'" in environment
    [traced] = handle.trace()
    assert (traced["messages"], traced["reply"]["content"]) == ([{"role": "user", "content": "Hi"}], "Hello.")


@pytest.mark.parametrize("asks", [False, True])
def test_a_streams_usage_is_booked_and_shown_only_to_who_asked(hosted, asks):
    options = {"stream_options": {"include_usage": True}} if asks else {}

    result = hosted.run(
        calling_agent(f"answer = post('chat', body_for('chat', 'Hi', stream=True, **{options}))[2]")
    )

    assert ("prompt_tokens" in answer_of(result), answer_of(result).endswith("[DONE]\n\n")) == (asks, True)
    assert (result.usage.tokens, result.usage.estimated_tokens) == (hosted.model.billed_tokens, 0)


@EACH_WIRE
def test_a_stream_arrives_as_it_is_written_and_is_booked_though_its_caller_leaves(hosted, wire):
    hosted.model.script = Answer("first " + "later " * 10, pace=0.03)

    result = hosted.run(
        calling_agent(f"""
            connection = start({wire!r}, body_for({wire!r}, "Hi", stream=True))
            response, answer = connection.getresponse(), ""
            while "first" not in answer:
                answer += response.read1().decode()
        """)
    )

    assert answer_of(result).count("later") < 10
    assert (result.usage.tokens, result.usage.estimated_tokens) == (hosted.model.billed_tokens, 0)
    assert not hosted.model.calls[0].abandoned


def test_an_outage_is_waited_out_and_the_code_is_not_run_again(hosted, tmp_path):
    hosted.model.script = [Failure(429, retry_after=0.3), Failure(529), Disconnect(), "At last."]
    book = tmp_path / "book"

    result = hosted.run(calling_agent(f"open({str(book)!r}, 'a').write('x')\nanswer = ask('Hi')"))

    assert (answer_of(result), book.read_text()) == ("At last.", "x")


@EACH_WIRE
def test_a_providers_refusal_comes_back_as_it_was_and_is_not_retried(hosted, wire):
    hosted.model.script = Failure(400, "prompt is too long", code="context_length_exceeded")

    status, advice, text = answer_of(
        hosted.run(
            calling_agent(
                f"answer = post({wire!r}, body_for({wire!r}, 'Hi', **{{{CAP_FIELDS[wire]!r}: 99}}))"
            )
        )
    )

    assert (status, advice, len(hosted.model.calls)) == (400, "false", 1)
    assert json.loads(text)["error"]["message"] == "prompt is too long"


@EACH_WIRE
def test_a_stream_that_breaks_ends_in_an_error_and_a_retry_gets_a_whole_one(hosted, wire):
    hosted.model.script = [Answer("Half", broken_by=Disconnect()), "Whole."]

    broken, whole = answer_of(
        hosted.run(
            calling_agent(
                f"answer = [post({wire!r}, body_for({wire!r}, 'Hi', stream=True))[2] for _ in 'ab']"
            )
        )
    )

    assert spoken(broken) == "Half" and '"error"' in broken.rstrip().rpartition("\n")[2]
    assert spoken(whole) == "Whole."


def test_a_wire_that_the_provider_lacks_is_an_error_and_any_other_is_passed_on(hosted):
    result = hosted.run(
        calling_agent("""
            claude = {"model": "claude-sonnet-5-5"}
            answer = [post(wire, body_for(wire, "Hi") | claude) for wire in ("responses", "chat")]
        """)
    )

    lacking, passed = result.state["only"]["answer"]
    assert (lacking[0], "has no Responses" in lacking[2], passed[0]) == (400, True, 200)
    assert [(call.wire, ANTHROPIC_KEY in str(call.headers)) for call in hosted.model.calls] == [
        ("chat", True)
    ]


@pytest.mark.parametrize(
    ("body", "told"),
    [
        ([], "not a JSON object"),
        ({}, "no `model`"),
        ({"model": "gpt-6-luna", "max_tokens": -1}, "`max_tokens` must"),
    ],
)
def test_a_body_that_cannot_be_metered_is_a_400(hosted, body, told):
    status, _, text = answer_of(hosted.run(calling_agent(f"answer = post('chat', {body})")))

    assert (status, told in text, hosted.model.calls) == (400, True, [])


def test_a_client_with_a_key_of_its_own_is_metered_and_sends_that_key(hosted):
    result = hosted.run(
        calling_agent("answer = post('chat', body_for('chat', 'Hi'), key='the-workflows-own')[0]")
    )

    [call] = hosted.model.calls
    assert (answer_of(result), call.headers["authorization"]) == (200, "Bearer the-workflows-own")
    assert result.usage.tokens == call.tokens


def test_a_provider_whose_variables_the_workflow_sets_is_left_alone(hosted):
    about = {"name": "test-flow", "version": "1.0.0", "description": "A workflow in a test."}
    about["env"] = {"defaults": {"OPENAI_BASE_URL": "http://127.0.0.1:9/v1"}}
    names = "answer = [os.environ.get(name) for name in ('OPENAI_BASE_URL', 'OPENAI_API_KEY', 'ANTHROPIC_API_KEY')]"

    url, openai_key, anthropic_key = answer_of(hosted.run(calling_agent(names, manifest={"workflow": about})))

    assert (url, openai_key, anthropic_key.startswith("awp-token-")) == (hosted.model.url, None, True)


def test_a_custom_tools_calls_are_metered_too(hosted):
    tool = f"{CLIENT}\nfrom fastmcp import FastMCP\n@FastMCP().tool('wise.ask')\ndef wise(): return ask('Why?')\n"
    agent = calling(("wise.ask", {}))
    hosted.model.script = lambda call: "Because." if call.prompt == "Why?" else agent(call)
    keys = {"model": {"name": "gpt-6-luna"}, **with_tools("wise.*")}

    result = hosted.run(graph_files({"only": []}, agents={"only": keys}, files={"tools/wise.py": tool}))

    assert result.state["only"]["results"][0]["data"] == "Because."
    assert (len(hosted.model.calls), result.usage.tokens) == (3, hosted.model.billed_tokens)


def test_a_providers_refusal_that_the_code_does_not_catch_is_the_steps_reason_and_is_not_retried(hosted):
    hosted.model.script = Failure(404, "There is no such model.", code="model_not_found")

    result = hosted.run(calling_agent("answer = ask('Hi')", execution=QUICK_RETRY))

    [step] = result.steps
    assert (step.reason, step.attempts, len(hosted.model.calls)) == ("provider_error", 1, 1)
    assert "There is no such model." in step.message and "RuntimeError" in step.message
