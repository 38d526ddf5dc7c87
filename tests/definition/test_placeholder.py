import pytest

from awp_celery.definition.syntax import rule_names
from tests.definition.support import load, warnings

EMPTY = "return {self.name: {'answer': '', 'sources': [], 'confidence': 0.0}}"


def named(body, base="AWPAgent", more=""):
    code = f"class Agent({base}):\n    {more}\n    def run(self, task, state):\n        {body}\n"
    return warnings(load(extra={"agents/a/agent.py": code}), rule_names.PLACEHOLDER)


@pytest.mark.parametrize("body", [EMPTY, f"'To do.'; {EMPTY}", "return {'confidence': 0}"])
def test_a_placeholder_is_named_with_the_remedy(body):
    (warning,) = named(body)

    assert (warning.file, warning.line) == ("agents/a/agent.py", 1)
    assert "Delete the file" in warning.remedy


@pytest.mark.parametrize(
    "honest",
    [
        {"body": "return {'a': {'answer': 'fixed', 'confidence': 1}}"},
        {"body": "return {'a': {'answer': state['b'], 'confidence': 0}}"},
        {"body": f"self.notify(); {EMPTY}"},
        {"body": EMPTY, "more": "def __init__(self): pass"},
        {"body": EMPTY, "base": "StandaloneAgent"},
    ],
)
def test_an_honest_agent_is_not_named(honest):
    assert named(**honest) == []
