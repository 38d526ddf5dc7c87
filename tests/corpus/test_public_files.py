import json

import pytest

from tests.support.folders import asker, complete, delegate, managed
from tests.support.processes import command
from tests.support.schemas import fitting_answer
from tests.support.slow import slow

VERDICTS = {
    "valid/l0-minimal": None,
    "valid/l1-dag": None,
    "valid/l3-memory": None,
    "valid/l5-enterprise": None,
    "invalid/missing-awp-version": "`awp`",
    "invalid/cyclic-graph": "R7",
    "invalid/missing-confidence": "R17",
    "invalid/reserved-namespace": "R15",
}


def script(call):
    if asker(call):
        return managed(
            delegate("first", "second"), complete(), worker={"summary": "Found.", "confidence": 0.97}
        )(call)
    return fitting_answer(call)


@pytest.mark.parametrize(("name", "error"), VERDICTS.items())
def test_conformance_verdicts(corpus, name, error):
    done = command("validate", corpus / "conformance" / f"{name}.yaml")

    assert done.returncode == (2 if error else 0)
    assert (error or "is valid") in done.stdout


@pytest.mark.parametrize("where", [slow("embedded"), "fleet"])
@pytest.mark.parametrize("name", ["01-hello-world", "02-research-pipeline", "08-delegation-loop"])
def test_workflows_complete_unchanged(corpus, fleet, name, where):
    fleet.model.script = script
    words = ("run", corpus / "workflows" / name, "-t", "Explain the tides", "--json")
    done = fleet.command(*words) if where == "fleet" else command(*words, env=fleet.model.env)
    result = json.loads(done.stdout)

    assert (done.returncode, result["status"]) == (0, "complete")
    assert result["usage"]["tokens"] == fleet.model.billed_tokens > 0
