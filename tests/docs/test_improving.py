"""The examples of docs/improving.md, with what the commands show while they work."""

import re
import shlex
import shutil

import pytest

from tests.docs.pages import blocks
from tests.support.explaining import explaining
from tests.support.folders import EXAMPLES


@pytest.fixture
def typed(cli, on_fleet):
    """Types the commands of the page's example that holds these words, and gives what came of each."""
    on_fleet.model.script = explaining
    shutil.copytree(EXAMPLES, "examples")

    def type_block(words):
        block = next(each for each in blocks("improving.md", "sh") if words in each)
        results = [cli(*shlex.split(line, comments=True)[1:]) for line in block.splitlines()]
        assert [each.output for each in results if each.exit_code] == []
        return results

    return type_block


def test_refine_tells_each_loss_as_it_comes(typed):
    seed, refined, status = typed("awp-celery refine")

    assert re.search(r"^Loss: 0\.\d+ \(critique 0\.0900, budget 0\.\d+\)$", seed.stderr, re.MULTILINE)
    told = re.findall(r"^(?:Seed|Iteration| +ok  iteration-).*", refined.stderr, re.MULTILINE)
    assert [re.sub(r"0\.\d+|(?<=run )\S+", "_", line).strip() for line in told] == [
        "Seed: loss _, the best so far",
        "ok  iteration-1  loss _  run _",
        "Iteration 1: loss _, the best so far",
    ]
    assert "Loss: " in status.stdout
