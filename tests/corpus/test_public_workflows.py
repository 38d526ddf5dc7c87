import os
from pathlib import Path

import pytest

from tests.support.folders import asker, complete, delegate, managed
from tests.support.schemas import fitting_answer

NAMES = sorted(path.name for path in Path(os.environ["CORPUS"], "workflows").iterdir())
LOOP = managed(delegate("first", "second"), complete(), worker={"summary": "Found.", "confidence": 0.97})


@pytest.mark.parametrize("name", NAMES)
def test_every_workflow_completes(corpus, fleet, name):
    fleet.model.script = lambda call: LOOP(call) if asker(call) else fitting_answer(call)
    result = fleet.client.submit(corpus / "workflows" / name, "Explain the tides").result(120)

    assert (result.status, result.message) == ("complete", None)
    assert result.usage.tokens == fleet.model.billed_tokens
