"""What `refine` and `optimize` show while they work, on the shipped examples."""

import re

import pytest

from tests.support.explaining import ADVICE, explaining
from tests.support.folders import EXAMPLES

RESEARCH = EXAMPLES / "research"
SUITE = EXAMPLES / "explain.suite.yaml"


@pytest.fixture
def succeeding(cli, on_fleet):
    """Runs a command that must exit with 0."""
    on_fleet.model.script = explaining

    def run(*words):
        done = cli(*words)
        assert done.exit_code == 0, done.output
        return done

    return run


def test_refine_tells_each_loss_as_it_comes(succeeding):
    seed = succeeding("run", RESEARCH, "-t", "Why is the sky blue?", "--id", "sky")
    refined = succeeding("refine", "sky")

    assert re.search(r"^Loss: 0\.\d+ \(critique 0\.0900, budget 0\.\d+\)$", seed.stderr, re.MULTILINE)
    told = re.findall(r"^(?:Seed|Iteration| +ok  iteration-).*", refined.stderr, re.MULTILINE)
    assert [re.sub(r"0\.\d+|(?<=run )\S+", "_", line).strip() for line in told] == [
        "Seed: loss _, the best so far",
        "ok  iteration-1  loss _  run _",
        "Iteration 1: loss _, the best so far",
    ]
    assert "Loss: " in succeeding("status", "sky").stdout


@pytest.mark.slow
def test_the_example_suite_is_measured(succeeding):
    measured = succeeding("optimize", SUITE, "--fail-above", "0.4", "--max-tokens", "500000")

    tasks = re.findall(r"^ +ok  epoch 1: (\w+)  loss 0\.\d+  run \S+$", measured.stderr, re.MULTILINE)
    assert sorted(tasks) == ["bread", "frost", "rust", "sky", "thunder", "tides"]
    assert len(re.findall(r"^Epoch 1: mean loss 0\.\d+$", measured.stderr, re.MULTILINE)) == 1


@pytest.mark.slow
def test_the_example_suites_prompts_are_improved(succeeding):
    improved = succeeding("optimize", SUITE, "--with-textgrad", "--max-tokens", "2000000")

    assert improved.stderr.count("Kept a change to worker_pitfalls (v1)") == 1
    assert re.search(r"^Epoch 2: mean loss 0\.\d+, the best so far$", improved.stderr, re.MULTILINE)
    assert f"+{ADVICE}" in succeeding("optimize-inspect", "explain").stdout
