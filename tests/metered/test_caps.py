"""No library and no command can pass a cap."""

import json

import pytest

from awp_celery.testing import Answer, Failure
from tests.faults.support import Gate
from tests.metered.support import answer_of, calling_agent, calling_command

SWALLOWING = """
    answer = []
    for number in range(9):
        answer = post(WIRE, body_for(WIRE, f"Part {number}", stream=STREAM))
"""


@pytest.mark.parametrize("wire", ["chat", "responses", "messages"])
@pytest.mark.parametrize("stream", [False, True])
def test_a_refusal_has_the_providers_shape_and_ends_the_step_whatever_the_code_makes_of_it(
    hosted, wire, stream
):
    hosted.model.script = Answer("Fine.", output_tokens=3000)

    lines = SWALLOWING.replace("WIRE", repr(wire)).replace("STREAM", repr(stream))
    result = hosted.run(calling_agent(lines), max_tokens=10_000)

    status, advice, text = result.state["only"]["answer"]
    assert (status, advice, result.status, result.reason) == (402, "false", "partial", "budget_exhausted")
    assert "max_total_tokens" in json.loads(text)["error"]["message"]
    assert (json.loads(text).get("type") == "error") == (wire == "messages")
    assert 9000 < hosted.model.billed_tokens <= 10_000


def test_a_retry_with_more_budget_buys_no_whole_reply_again(hosted):
    hosted.model.script = Answer("Fine.", output_tokens=3000)
    handle = hosted.submit(calling_agent("answer = [ask(f'Part {n}') for n in range(5)]"), max_tokens=10_000)
    assert handle.result(60).reason == "budget_exhausted"

    assert answer_of(handle.retry(max_tokens=100_000).result(60)) == ["Fine."] * 5
    assert [call.prompt for call in hosted.model.calls] == [f"Part {n}" for n in (0, 1, 2, 3, 3, 4)]


def test_calls_side_by_side_share_a_dollar_cap_without_a_replay(hosted, tmp_path):
    hosted.model.script = Answer("Fine.", output_tokens=100, delay=0.02)
    book = tmp_path / "book"

    result = hosted.run(
        calling_agent(f"""
            from concurrent.futures import ThreadPoolExecutor
            open({str(book)!r}, "a").write("x")
            fields = {{"model": "gpt-priced", "max_tokens": 200, "service_tier": "default"}}
            with ThreadPoolExecutor(12) as pool:
                answer = list(pool.map(lambda n: post("chat", body_for("chat", str(n), **fields))[0], range(30)))
        """),
        max_cost_usd=3,
    )

    billed = sum(call.input_tokens * 1000 + call.output_tokens * 2000 for call in hosted.model.calls) / 1e6
    assert (result.reason, book.read_text()) == ("budget_exhausted", "x")
    assert 2.3 < billed <= 3 and result.usage.cost_usd == pytest.approx(billed)


def test_each_choice_is_reserved(hosted):
    hosted.run(calling_agent("answer = ask('Hi', n=4, max_tokens=5000)"), max_tokens=5000)

    assert 1000 < hosted.model.calls[0].max_tokens < 1250


def test_a_long_conversation_can_use_most_of_a_cap(hosted):
    hosted.model.script = "Fine."

    hosted.run(
        calling_agent("""
            turns = [{"role": "user", "content": "A plain English sentence. " * 200}]
            while True:
                turns.append({"role": "assistant", "content": ask("", messages=turns)})
                turns.append({"role": "user", "content": "More."})
        """),
        max_tokens=20_000,
    )

    assert 18_000 < hosted.model.billed_tokens <= 20_000


@pytest.mark.parametrize(
    ("wire", "fields", "name"),
    [
        ("responses", {"previous_response_id": "resp_1"}, "previous_response_id"),
        ("responses", {"conversation": "conv_1"}, "conversation"),
        ("responses", {"background": True}, "background"),
        ("responses", {"tools": [{"type": "code_interpreter"}]}, "code_interpreter"),
        ("messages", {"tools": [{"type": "web_search_20250305", "name": "web_search"}]}, "web_search"),
        ("messages", {"resumption": {"type": "enabled", "token": "t1"}}, "resumption"),
        ("messages", {"fallbacks": "default"}, "fallbacks"),
        ("chat", {"web_search_options": {}}, "web_search_options"),
    ],
)
def test_what_has_no_bound_is_refused_by_name(hosted, wire, fields, name):
    result = hosted.run(
        calling_agent(f"answer = post({wire!r}, body_for({wire!r}, 'Hi', **{fields}))"), max_tokens=10**5
    )

    status, advice, text = answer_of(result)
    assert (status, advice, hosted.model.calls) == (403, "false", [])
    assert f"AWP_ALLOW_UNBOUNDED={name} " in text and name in result.warnings[0]


def test_the_operator_can_allow_it_and_storing_needs_no_leave(hosted):
    result = hosted.run(
        calling_agent("""
            paths = ("/images/generations", "/audio/speech", "/responses/input_tokens")
            answer = [post("chat", {"model": "gpt-6-luna"}, path=path) for path in paths]
            for fields in ({"store": True}, {"tools": [{"type": "file_search", "name": "file_search"}]}):
                answer.append(post("responses", body_for("responses", "Hi", **fields)))
        """),
        max_tokens=10**5,
    )

    # The scripted model itself has no such routes.
    assert [status for status, _, _ in answer_of(result)] == [403, 404, 404, 200, 200]


@pytest.mark.parametrize("ceiling", [{"max_tokens": 5000}, {"max_cost_usd": 9}])
def test_a_command_is_held_to_its_ceiling(hosted, ceiling):
    hosted.model.script = Answer("Fine.", output_tokens=500)
    lines = "for number in range(200): answer = ask(str(number), model='gpt-priced', service_tier='default')"

    result = hosted.run(calling_command(lines, **ceiling))

    assert (result.status, result.reason) == ("failed", "budget_exhausted")
    assert f"executor.{next(iter(ceiling))} reached" in result.steps[0].message
    assert 4000 < result.usage.tokens == hosted.model.billed_tokens <= 5000
    assert (result.usage.cost_usd or 0) <= ceiling.get("max_cost_usd", 99)


@pytest.mark.parametrize(("reported", "beyond"), [(None, 0), (1, 0), (9000, 9000)])
def test_a_command_is_charged_what_it_used(hosted, reported, beyond):
    report = (
        f"json.dump({{'tokens': {reported}}}, open(os.environ['AWP_USAGE_FILE'], 'w'))" if reported else ""
    )

    result = hosted.run(calling_command(f"answer = ask('Hi')\n{report}"), max_tokens=50_000)

    assert answer_of(result)
    assert (result.usage.tokens, result.usage.estimated_tokens) == (
        max(beyond, hosted.model.billed_tokens),
        0,
    )
    assert hosted.balances(result.run_id)["tokens"].reserved == 0


@pytest.mark.parametrize(
    ("keys", "seen"), [({"metered": False}, []), ({"secrets": ["OPENAI_API_KEY"]}, ["OPENAI_API_KEY"])]
)
def test_a_command_with_a_login_or_a_key_of_its_own_goes_around_the_endpoint(hosted, keys, seen):
    lines = "answer = [name for name in os.environ if name.startswith(('OPENAI', 'ANTHROPIC'))]"

    result = hosted.run(calling_command(lines, **keys))

    assert (answer_of(result), result.usage.estimated_tokens) == (seen, 50_000)


@pytest.mark.slow
def test_a_replay_of_a_command_reserves_only_what_is_left_of_its_ceiling(own):
    own.model.script = gate = Gate(lambda call: call.prompt == "3", Answer("Fine.", output_tokens=2000))
    [first] = own.add_workers(1)
    lines = "answer = [ask(str(number), max_tokens=2000) for number in range(4)]"
    handle = own.submit(calling_command(lines, repeatable=True, max_tokens=12_000), max_tokens=15_000)
    gate.wait_for(1)

    first.kill()
    gate.open()
    own.add_workers(1)

    assert answer_of(handle.result(60)) == ["Fine."] * 4


@pytest.mark.parametrize(
    ("given", "most", "sent"),
    [(None, 50_000, 25_000), (60_000, 50_000, 25_000), (40_000, 50_000, 40_000), (None, 6000, 4096)],
)
def test_a_cap_that_we_choose_or_lower_leaves_half_of_the_budget(hosted, given, most, sent):
    hosted.run(calling_agent(f"answer = ask('Hi', max_completion_tokens={given})"), max_tokens=most)

    assert sent - 300 < hosted.model.calls[0].max_tokens <= sent


@pytest.mark.slow
def test_a_kill_does_not_cost_a_small_budget_whole(own):
    own.model.script = gate = Gate(lambda call: True, lambda call: "Fine.")
    [first] = own.add_workers(1)
    handle = own.submit(calling_agent("answer = ask('Hi')"), max_cost_usd=0.5)
    gate.wait_for(1)
    first.kill()
    gate.open()
    own.add_workers(1)

    assert answer_of(handle.result(60)) == "Fine."


def test_a_command_that_failed_on_a_refused_call_goes_on_at_a_retry(hosted):
    hosted.model.script = ["First.", Failure(401, "The key is wrong."), "Second."]
    handle = hosted.submit(calling_command("answer = [ask('One'), ask('Two')]"))
    assert handle.result(60).reason == "provider_error"

    assert answer_of(handle.retry().result(60)) == ["First.", "Second."]
    assert [call.prompt for call in hosted.model.calls] == ["One", "Two", "Two"]
