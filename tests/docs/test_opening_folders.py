"""Types the whole folder with which a reference page opens, as the how-to pages are typed."""

from contextlib import closing

import pytest

from awp_celery.testing import Answer, ScriptedModel
from tests.docs.pages import ROOT, fenced
from tests.docs.terminal import Terminal
from tests.docs.test_typed_pages import follow, sent_to

pytestmark = [pytest.mark.slow, pytest.mark.needs("bash"), pytest.mark.usefixtures("home")]

ANSWER = "Air scatters blue light most."
DRAFT = "Short waves bounce off molecules more often than long ones."
FINDINGS = {"physics": DRAFT, "vision": "The eye is less sensitive to violet."}
REPORT = f"# Why the sky is blue\n\n{ANSWER}\n"


def follow_opening(page, script, scratch):
    """Follow the page as far as the first output that it shows, and give the model's calls."""
    blocks = fenced((ROOT / "docs/reference" / page).read_text())
    first_output = [block.language for block in blocks].index("text")
    with ScriptedModel(script) as model, closing(Terminal(scratch, sent_to(model))) as terminal:
        follow(blocks[: first_output + 1], terminal)
        assert not terminal.has_failed, terminal.output
        assert "warning" not in terminal.output.lower(), terminal.output
    return model.calls


def delegating(*ids, **fields):
    delegations = [{"worker_id": name, "instructions": f"Do the {name} part.", **fields} for name in ids]
    return {"decision": "delegate", "delegations": delegations}


def test_the_editor_shortens_the_writers_draft(tmp_path):
    script = [{"draft": DRAFT, "confidence": 0.8}, {"answer": ANSWER, "confidence": 0.9}]

    _, editing = follow_opening("workflows.md", script, tmp_path)

    assert "Cut the draft" in editing.system
    assert DRAFT in editing.prompt


def test_the_research_team_is_held_to_its_report(tmp_path):
    complete = {"decision": "complete", "final_result": {"answer": ANSWER}, "confidence": 0.9}
    decisions = [
        delegating(*FINDINGS),
        complete,
        delegating("writer", tools_allowed=["file.write"]),
        complete,
    ]

    def script(call):
        if "Have two researchers" in call.system:
            return decisions.pop(0)
        if call.tool_results:
            return {"summary": "The report is written.", "confidence": 0.99}
        if "Do the writer part." in call.text:
            return Answer(tool_calls=[("file.write", {"path": "output/report.md", "content": REPORT})])
        (finding,) = (text for name, text in FINDINGS.items() if f"Do the {name} part." in call.text)
        return {"findings": finding, "confidence": 0.99}

    calls = follow_opening("delegation.md", script, tmp_path)

    writing = next(call for call in calls if "file_write" in call.tools and "the writer part" in call.text)
    assert all(finding in writing.text for finding in FINDINGS.values())
    assert decisions == []  # The first answer came before the report, and was rejected.
