"""A model for examples/explain.suite.yaml, whose workers do better once they are told to give an example."""

import re

from tests.support.folders import asker, complete, delegate, turn_of
from tests.support.tools import calling

DEFECT = {"category": "incomplete", "severity": "warning", "description": "It gives no example."}
ADVICE = "Always give an example."
_PLAIN = "The cause is simple, and a newcomer can follow it in a minute or two."
_EXAMPLE = "For example, watch what happens in your own kitchen on a cold morning."


def explaining(call):
    match asker(call):
        case "manager":
            return _manager(call)
        case "critic":
            is_good = "with an example" in call.text
            return {"score": 0.95, "defects": []} if is_good else {"score": 0.7, "defects": [DEFECT]}
        case "validator":
            return {"valid": True}
        case None:
            return _proposal(call)
    return _worker(call)


def _manager(call):
    if turn_of(call) > 1:
        return complete(answer="It is explained.")
    named = re.search(r"Explain in (output/\w+\.md)", call.text)
    instructions = f"Write {named[1] if named else 'output/report.md'} now."
    if "REFINEMENT CONTEXT" in call.text and DEFECT["description"] in call.text:
        instructions += f" {ADVICE}"
    return delegate("writer", instructions=instructions, tools_allowed=["file.write"])


def _worker(call):
    is_advised = ADVICE in call.text
    path = re.search(r"Write (output/\w+\.md) now", call.text)[1]
    content = f"{_PLAIN} {_EXAMPLE}\n" if is_advised else f"{_PLAIN}\n"
    result = {"summary": "Written with an example." if is_advised else "Written.", "confidence": 0.99}
    return calling(("file_write", {"path": path, "content": content}), then=result)(call)


def _proposal(call):
    return {
        "artifact_name": "worker_pitfalls",
        "proposed_content": ADVICE,
        "rationale": "The critics miss examples.",
        "expected_loss_reduction": 0.1,
        "confidence": 0.8,
    }
