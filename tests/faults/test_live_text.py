import json

import pytest

from awp_celery import StoreUnavailable
from awp_celery.testing import Answer, Drip
from tests.faults.support import graph
from tests.support.folders import OK
from tests.support.watching import standing, submit_watched


@pytest.mark.slow
def test_the_text_of_a_killed_worker_is_dropped(own):
    worker = own.start()
    answers = iter([Answer("Half of an answer", broken_by=Drip()), OK])
    _, stream = submit_watched(own, graph({"only": []}), lambda call: next(answers))
    first = next(stream)
    worker.kill()
    own.start()

    assert standing([first, *stream]) == [("only", json.dumps(OK))]


@pytest.mark.slow
def test_a_watched_call_outlasts_redis(own):
    own.sync_every_write()
    own.start()
    answer = {**OK, "answer": "word " * 30}
    handle, stream = submit_watched(own, graph({"only": []}), Answer(answer, pace=0.1))
    next(stream)
    own.server.kill()
    with pytest.raises(StoreUnavailable):
        list(stream)
    own.server.start()

    assert (handle.result(60).state["only"], len(own.model.calls)) == (answer, 1)
