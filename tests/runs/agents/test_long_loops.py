"""A conversation that grows: what is cached, what is shortened, and what is sent again after a wait."""

import json
import re
from itertools import pairwise

import pytest

from awp_celery.testing import Answer, Failure
from tests.faults.support import agent
from tests.support.folders import NO_RETRIES, OK, asker, complete, delegate, graph_files, loop_files, managed
from tests.support.tools import with_tools

PAGES = {f"data/{number}.txt": f"Page {number} is in order. " * 600 + f"END-{number}" for number in range(12)}
WAIT = Failure(429, retry_after=0.05)


def reader(name, *tools):
    agents = {"only": {"model": {"name": name}, **with_tools("file.read", *tools, max_calls=50)}}
    return graph_files({"only": []}, agents=agents, files=PAGES, execution=NO_RETRIES)


def reading(pages, *, thinking=0, then=OK):
    """Reads one page after another. It tells from the latest end that it was shown which one is next."""

    def script(call):
        ends = re.findall(r"END-(\d+)", call.text)
        number = int(ends[-1]) + 1 if ends else 0
        if number >= pages:
            return then(call) if callable(then) else then
        return Answer(tool_calls=[("file.read", {"path": f"data/{number}.txt"})], thinking_tokens=thinking)

    return script


def events_of(handle, kind):
    return [event.data for event in handle.events() if event.kind == kind]


def test_a_tool_loop_on_claude_is_cached_and_booked_at_the_caches_prices(hosted):
    hosted.model.script = reading(5)

    result = hosted.run(reader("claude-sonnet-5-5"), max_cost_usd=5)

    calls = hosted.model.calls
    assert all(call.cache_read_tokens > 0.99 * before.input_tokens for before, call in pairwise(calls[1:]))
    read, written = (
        sum(getattr(call, f"cache_{kind}_tokens") for call in calls) for kind in ("read", "write")
    )
    fresh = sum(call.input_tokens for call in calls) - read - written
    output = sum(call.output_tokens for call in calls)
    billed = (fresh * 2 + written * 2.5 + read * 0.1 + output * 10) / 1e6
    assert result.usage.cost_usd == pytest.approx(billed, abs=1e-5)


def test_a_single_question_does_not_pay_for_a_cache(hosted):
    hosted.model.script = OK

    hosted.run(graph_files({"only": []}), "A long task. " * 900, model="claude-sonnet-5-5")

    assert "cache_control" not in json.dumps(hosted.model.calls[0].body)


def test_a_managers_later_turns_read_its_task_from_the_cache(hosted):
    hosted.model.script = managed(delegate("one"), delegate("two"), complete())

    hosted.run(loop_files(), "A long task. " * 900, model="claude-sonnet-5-5")

    first, *later = (call for call in hosted.model.calls if asker(call) == "manager")
    assert first.cache_write_tokens > 3600
    assert [(call.cache_read_tokens, call.cache_write_tokens) for call in later] == [
        (first.cache_write_tokens, 0)
    ] * 2


def test_a_manager_with_a_large_context_is_shown_every_result_whole_and_no_tools(hosted):
    long = {"findings": "Cedar grows slowly. " * 1000 + "THE-END", "confidence": 0.9}
    hosted.model.script = managed(delegate(*"abcde"), complete(), worker=long)

    hosted.run(loop_files(), model="claude-sonnet-5-5")

    last = hosted.model.calls[-1]
    assert (last.prompt.count("THE-END"), last.tools) == (5, [])


def test_a_manager_that_could_read_pays_to_cache_only_its_task(hosted):
    hosted.model.script = managed(delegate("one"), complete())

    hosted.run(loop_files(files=PAGES), "A long task. " * 900, model="claude-sonnet-5-5")

    first, second = (call for call in hosted.model.calls if asker(call) == "manager")
    assert second.tools and first.cache_write_tokens > 3600
    assert (second.cache_read_tokens, second.cache_write_tokens) == (first.cache_write_tokens, 0)


@pytest.mark.parametrize("name", ["claude-small", "gpt-9-small", "open/small"])
def test_a_loop_that_nears_the_context_is_shortened_and_goes_on(hosted, name):
    hosted.model.script = reading(12, thinking=30)

    handle = hosted.submit(reader(name))
    result = handle.result(60)

    calls = hosted.model.calls
    assert (result.status, len(calls)) == ("complete", 13)
    assert all(0 < call.input_tokens <= 16_000 - call.max_tokens for call in calls[2:])
    assert 1 < len(events_of(handle, "conversation.shortened")) < 8
    assert sum("was shortened" in warning for warning in result.warnings) == 1
    is_signed = name != "open/small"
    assert ("## Your Work So Far" in calls[-1].text) == is_signed
    assert len(events_of(handle, "tool.called")) == 12


def test_what_was_cut_can_be_read_after_a_wait_and_is_no_file_of_the_run(hosted):
    waits = iter([WAIT])

    def read_the_first_again(call):
        if "END-0" in call.text:
            return OK
        path = re.search(r"workspace/context/shortened-\w+\.txt", call.text)[0]
        return next(waits, None) or Answer(tool_calls=[("file.read", {"path": path})])

    script = reading(6, then=read_the_first_again)
    hosted.model.script = lambda call: (
        read_the_first_again(call) if "shortened-" in call.text else script(call)
    )

    handle = hosted.submit(reader("open/small"))

    assert handle.result(60).status == "complete"
    whole = json.loads(hosted.model.calls[-1].tool_results[-1]["data"]["content"])
    assert whole["data"]["content"] == PAGES["data/0.txt"]
    assert not handle.result().files


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("open/numbers", "This model's maximum context length is 12000 tokens."),
        ("open/none", "context_length_exceeded"),
    ],
)
def test_a_loop_that_is_refused_as_too_long_is_shortened_and_goes_on(hosted, name, words):
    script = reading(8)
    hosted.model.script = lambda call: Failure(400, words) if len(call.text) > 36_000 else script(call)

    result = hosted.run(reader(name))

    assert result.status == "complete"
    assert sum(call.tokens > 0 for call in hosted.model.calls) == 9


def test_long_arguments_are_folded_away_too(hosted):
    def script(call):
        written = max(map(int, re.findall(r"output/(\d+)", call.text)), default=0)
        page = {"path": f"output/{written + 1}.txt", "content": "A line of the report. " * 500}
        return OK if written == 10 else Answer(tool_calls=[("file.write", page)])

    hosted.model.script = script

    handle = hosted.submit(reader("open/small", "file.write"))

    assert (handle.result(60).status, len(handle.result().files)) == ("complete", 10)
    assert all(call.input_tokens + call.max_tokens <= 16_000 for call in hosted.model.calls[1:])


@pytest.mark.parametrize("name", ["claude-small", "gpt-9-small"])
def test_each_turn_of_a_shortened_loop_may_wait(hosted, name):
    script = reading(7, thinking=30)
    hosted.model.script = lambda call: WAIT if len(hosted.model.calls) % 2 else script(call)

    assert hosted.run(reader(name)).status == "complete"

    bodies = [call.body for call in hosted.model.calls]
    assert (len(bodies), bodies[::2]) == (16, bodies[1::2])


@pytest.mark.parametrize("name", ["claude-sonnet-5-5", "gpt-6.1-terra", "deepseek/deepseek-flash"])
def test_an_answer_that_is_sent_back_keeps_its_thinking(hosted, name):
    answers = iter([Answer("No JSON.", thinking_tokens=30), OK])
    hosted.model.script = reading(1, thinking=30, then=lambda call: next(answers))

    assert hosted.run(reader(name)).status == "complete"

    last = json.dumps(hosted.model.calls[-1].body)
    assert len(re.findall(r'"signature"|"encrypted_content"|"reasoning_content"', last)) == 2


@pytest.mark.slow
def test_a_workflows_own_loop_sends_its_prefix_again_from_another_folder(hosted):
    answers = iter(
        [Answer(tool_calls=[("look", {})], thinking_tokens=30), Failure(429, retry_after=2.2), "Done."]
    )
    hosted.model.script = lambda call: next(answers)
    code = agent(
        "llm = LLMClient(model='claude-sonnet-5-5')",
        "tools = [{'function': {'name': 'look'}}]",
        "messages = [{'role': 'user', 'content': f'I am {__file__}'}]",
        "said = llm.chat(messages, tools=tools)['choices'][0]['message']",
        "messages += [said, {'role': 'tool', 'tool_call_id': said['tool_calls'][0]['id'], 'content': 'Seen.'}]",
        "return {'only': {'answer': llm.chat_text(messages, tools=tools), 'confidence': 1}}",
    )

    result = hosted.run(graph_files({"only": []}, code={"only": code}, execution=NO_RETRIES))

    assert result.state["only"]["answer"] == "Done."
    assert len({call.prompt for call in hosted.model.calls}) == 1
