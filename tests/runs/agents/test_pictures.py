"""Which pictures a model is shown, and what is reserved and stored for them."""

import base64

import pytest

from awp_celery.testing import Answer, Failure
from tests.faults.support import agent
from tests.support.folders import NO_RETRIES, OK, graph_files, write
from tests.support.pictures import png, url_of
from tests.support.tools import calling, with_tools

EACH_WIRE = pytest.mark.parametrize("name", ["claude-sonnet-5-5", "gpt-6.1-terra", "open/seer"])


def seer(name, files=None, **vision):
    keys = {"model": {"name": name}, "vision": {"enabled": True, **vision}, **with_tools("file.read")}
    return graph_files({"only": []}, agents={"only": keys}, files=files, execution=NO_RETRIES)


def inputs(folder, **pictures):
    write(folder, {f"{name}.png": data for name, data in pictures.items()})
    return [folder / f"{name}.png" for name in pictures]


@EACH_WIRE
def test_the_runs_pictures_are_sent_also_after_a_wait_and_stored_once(hosted, tmp_path, name):
    script = calling(("file.read", {"path": "workflow.awp.yaml"}), then=OK)
    hosted.model.script = lambda call: (
        Failure(429, retry_after=0.05) if len(hosted.model.calls) == 2 else script(call)
    )
    photo = png(40, 30, padding=300_000)

    # Its base64 alone would be far over this cap.
    handle = hosted.submit(
        seer(name, {"data/logo.png": png(2)}), inputs=inputs(tmp_path, photo=photo), max_tokens=12_000
    )

    assert handle.result(60).status == "complete"
    assert [call.pictures for call in hosted.model.calls] == [[url_of(photo), url_of(png(2))]] * 3
    journal = b" ".join(hosted.server.redis.hvals(f"awp:journal:{handle.run_id}"))
    assert base64.b64encode(photo)[:40] not in journal and len(journal) < 20_000


def test_each_picture_that_is_left_out_is_named(hosted, tmp_path):
    hosted.model.script = OK
    given = inputs(tmp_path, a=png(1), b=png(2, padding=2000), c=b"not a picture", d=png(3), e=png(4))

    result = hosted.run(seer("claude-sonnet-5-5", max_images=2, max_size_mb=0.001), inputs=given)

    assert hosted.model.calls[0].pictures == [url_of(png(1)), url_of(png(3))]
    too_large, unreadable, too_many = result.warnings
    assert "b.png" in too_large and "max_size_mb" in too_large
    assert "c.png" in unreadable and "PNG, JPEG" in unreadable
    assert "e.png" in too_many and "max_images" in too_many


def test_without_vision_no_picture_is_sent(hosted, tmp_path):
    hosted.model.script = calling(("file.read", {"path": "a.png"}), then=OK)

    hosted.run(seer("claude-sonnet-5-5", enabled=False), inputs=inputs(tmp_path, a=png()))

    last = hosted.model.calls[-1]
    assert (last.pictures, last.tool_results[0]["status"]) == ([], 415)
    assert "vision.enabled" in last.tool_results[0]["error"]


def test_the_model_and_the_formats_for_vision_apply(hosted, tmp_path):
    hosted.model.script = OK

    files = seer("open/blind", model="open/seer", supported_formats=["JPG"])
    result = hosted.run(files, inputs=inputs(tmp_path, a=png()))

    assert [(call.model, call.pictures) for call in hosted.model.calls] == [("open/seer", [])]
    assert any("supported_formats" in warning for warning in result.warnings)


@EACH_WIRE
def test_a_tools_pictures_are_sent_and_take_the_place_of_older_ones(hosted, name):
    shots = {f"shots/{number}.png": png(number + 1) for number in range(5)}
    paths = iter(shots)

    def script(call):
        path = next(paths, None)
        return Answer(tool_calls=[("file.read", {"path": path})], thinking_tokens=30) if path else OK

    hosted.model.script = script

    assert hosted.run(seer(name, shots, max_images=2)).status == "complete"

    shown = [call.pictures for call in hosted.model.calls[1:]]
    assert [pictures[-1] for pictures in shown] == [url_of(shot) for shot in shots.values()]
    assert max(map(len, shown)) == 2


@EACH_WIRE
def test_a_workflows_own_code_sends_parts_without_vision(hosted, name):
    hosted.model.script = "A dot."
    parts = [
        {"type": "text", "text": "What is it?"},
        {"type": "image_url", "image_url": {"url": url_of(png())}},
    ]
    ask = f"text = LLMClient(model={name!r}).chat_text([{{'role': 'user', 'content': {parts!r}}}])"
    code = agent(ask, "return {'only': {'answer': text, 'confidence': 1}}")

    result = hosted.run(graph_files({"only": []}, code={"only": code}))

    (call,) = hosted.model.calls
    assert (result.state["only"]["answer"], call.prompt, call.pictures) == (
        "A dot.",
        "What is it?",
        [url_of(png())],
    )


def test_the_bound_on_pictures_does_not_crowd_out_results(hosted):
    page = "A line of the page. " * 150
    photos = {f"data/{number}.png": png(4000, 3000 + number) for number in range(2)}
    hosted.model.script = calling(("file.read", {"path": "page.txt"}), then=OK)

    hosted.run(seer("open/small", photos | {"page.txt": page}))

    assert hosted.model.calls[-1].tool_results[0]["data"]["content"] == page
