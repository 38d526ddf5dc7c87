"""Reads a run's live text."""

from tests.faults.support import Gate


def submit_watched(fleet, files, script):
    """Submits a run whose model answers only once it is watched. Gives the handle and its stream."""
    fleet.model.script = gate = Gate(answer=script)
    handle = fleet.submit(files)
    stream = handle.stream()
    gate.open()
    return handle, stream


def standing(stream):
    """The step and the text of each call that has ended and was not dropped, as a watcher would put them together."""
    texts, ended = {}, set()
    for news in stream:
        call = (news.run_id, news.step, news.call)
        if news.kind == "text":
            assert call not in ended
            texts[call] = texts.get(call, "") + news.text
        elif news.kind == "end":
            ended.add(call)
        else:
            del texts[call]
            ended.discard(call)
    assert ended == set(texts)
    return [(step, text) for (_, step, _), text in texts.items()]
