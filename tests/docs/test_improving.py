"""The examples of docs/how-to/improve.md, with what the commands show while they work."""

import re
import shlex
import shutil

import pytest
import yaml

from tests.docs.pages import blocks
from tests.support.explaining import ADVICE, explaining
from tests.support.folders import EXAMPLES


@pytest.fixture
def typed(cli, on_fleet):
    """Types the commands of the page's example that holds these words, and gives what came of each."""
    on_fleet.model.script = explaining
    shutil.copytree(EXAMPLES, "examples")

    def type_block(words):
        block = next(each for each in blocks("how-to/improve.md", "sh") if words in each)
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


def test_the_suite_on_the_page_is_part_of_the_example():
    [shown] = map(yaml.safe_load, blocks("how-to/improve.md", "yaml"))
    whole = yaml.safe_load((EXAMPLES / "explain.suite.yaml").read_text())
    assert [task for task in shown["tasks"] if task not in whole["tasks"]] == []


def test_the_example_suite_is_measured(typed):
    [measured] = typed("--fail-above")

    tasks = re.findall(r"^ +ok  epoch 1: (\w+)  loss 0\.\d+  run \S+$", measured.stderr, re.MULTILINE)
    assert sorted(tasks) == ["bread", "frost", "rust", "sky", "thunder", "tides"]
    assert len(re.findall(r"^Epoch 1: mean loss 0\.\d+$", measured.stderr, re.MULTILINE)) == 1


@pytest.mark.slow
def test_the_example_suites_prompts_are_improved_used_and_rolled_back(typed):
    [improved] = typed("--with-textgrad")
    assert improved.stderr.count("Kept a change to worker_pitfalls (v1)") == 1
    assert re.search(r"^Epoch 2: mean loss 0\.\d+, the best so far$", improved.stderr, re.MULTILINE)

    [advised] = typed("--prompts")
    assert "Written with an example." in advised.stdout

    *_, diffs, rolled_back = typed("optimize-rollback")
    assert f"+{ADVICE}" in diffs.stdout
    assert "in place of version 1" in rolled_back.stderr
