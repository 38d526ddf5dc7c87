"""The refinement mends the seed's defect, and the suite's new prompt reaches only the run that asks for it."""

from tests.support.explaining import ADVICE, DEFECT, explaining
from tests.support.folders import asker
from tests.support.suites import is_proposer

script = explaining


def check(model, terminal):
    def advised(path):
        """For each run that wrote this file, whether its worker was told of the new pitfall."""
        first_calls = [call for call in model.calls if asker(call) == "writer" and not call.tool_results]
        systems = [call.system for call in first_calls if f"Write {path}" in call.text]
        return [ADVICE in system.partition("Known Pitfalls")[2] for system in systems]

    [refining] = [call for call in model.calls if "REFINEMENT CONTEXT" in call.text]
    [proposing] = filter(is_proposer, model.calls)

    assert DEFECT["description"] in refining.text
    assert DEFECT["description"] in proposing.text
    assert "For example" not in (terminal.folder / "awp-runs/sky/output/sky.md").read_text()
    assert "For example" in (terminal.folder / "refined/output/sky.md").read_text()
    assert advised("output/sky.md") == [False, False]
    assert advised("output/tides.md") == advised("output/frost.md") == [False, False, False, True, True]
    assert advised("output/sea.md") == [True]
