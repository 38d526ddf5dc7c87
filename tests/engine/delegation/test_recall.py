"""How the manager's step fills the submanagers' digests into a stored briefing."""

from types import SimpleNamespace

from awp_celery.engine.delegation.memory import digests
from awp_celery.steps.delegation import recall
from tests.engine.loops import configured, play_round

CHILD = digests.digest_of("child", "Count the owls", [digests.findings(1, {})])
SHA = digests.sha_of(CHILD)


def test_a_briefing_that_was_stored_as_text_alone_gives_the_same_prompt():
    run = configured()
    play_round(run, "sub", result={"answer": "seven", "confidence": 0.9, "_digest_sha": SHA})
    given = run.spec("turn-2").input
    attempt = SimpleNamespace(
        workflow=run.workflow,
        run=run.facts.spec,
        store=SimpleNamespace(digest={SHA: CHILD}.get),
        pinned=lambda name, read: ["", ""],
        artifacts_used=set(),
    )

    told = recall.whole_briefing(attempt, given, lists_inputs=False)
    assert f"## CHILDREN DIGESTS\n- {SHA[:12]} iter=1 facts=0 questions=0: Count the owls\n\n" in told
    assert recall.whole_briefing(attempt, {"briefing": given["briefing"]}, lists_inputs=False) == told
