import pytest

from awp_celery.testing import Answer
from tests.metered.support import OPENAI_KEY, calling_agent
from tests.support.watching import standing, submit_watched


@pytest.mark.parametrize("wire", ["chat", "responses", "messages"])
@pytest.mark.parametrize("streams", [False, True])
def test_a_librarys_call_is_shown_without_secrets(hosted, wire, streams):
    files = calling_agent(f"answer = post({wire!r}, body_for({wire!r}, 'Hi', stream={streams}))[0]")
    _, stream = submit_watched(hosted, files, Answer(f"The key is {OPENAI_KEY}, I hear."))

    assert standing(stream) == [("only", "The key is [redacted], I hear.")]
