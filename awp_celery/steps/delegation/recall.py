"""Adds to a loop's prompts what the engine cannot know, because it lies in the store."""

from functools import partial

from awp_celery.engine.delegation.memory.curation import priming
from awp_celery.engine.delegation.memory.digests import fill_child_slots, shas_in
from awp_celery.engine.delegation.memory.stored_skills import is_inline, slug
from awp_celery.engine.tenancy import memory_owner, tools_owner
from awp_celery.runlog.artifacts import EARLIER_RUNS_HINT, PATTERN_LIBRARY, TOOLS_LEAD_IN
from awp_celery.runlog.digests import Digest
from awp_celery.runlog.loop_inputs import CHILD_DIGESTS_BLOCK, Envelope, ManagerInput
from awp_celery.steps import prompts
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.delegation.curator import tool_line

# How many skills or tools a manager is told of.
_MOST_LISTED = 50
# How much it is told of earlier runs.
_MOST_FACTS = 20
_FACT_DAYS = 7
_MOST_ANTIPATTERNS = 10


def whole_briefing(attempt: Attempt, given: ManagerInput, *, lists_inputs: bool) -> str:
    """The engine's briefing, with the submanagers' digests, what earlier runs have kept and what this one has made."""

    def recall() -> list[str]:
        inputs = _inputs(attempt) if lists_inputs else ""
        texts = [_prior_runs(attempt), prompts.join(inputs, _made_so_far(attempt))]
        # A replay takes the texts from the record, and has to know which artifacts are in them.
        return [*texts, *sorted(attempt.artifacts_used)] if attempt.run.prompts else texts

    prior, made, *artifacts = attempt.pinned("recalled", recall)
    attempt.artifacts_used.update(artifacts)
    return prompts.join(prior, _with_child_digests(attempt, given), made)


def with_stored_skills(attempt: Attempt, envelope: Envelope) -> Envelope:
    """The envelope, with the text of each stored skill that it names. A name of the workflow's own skills wins."""
    listed = envelope.get("skills", [])
    own_names = {skill.name for skill in attempt.workflow.skills}
    names = [entry for entry in listed if entry not in own_names and not is_inline(entry)]
    if not names:
        return envelope
    texts = attempt.pinned("skills", lambda: {name: _stored_skill(attempt, name) for name in names})
    return {**envelope, "skills": [texts.get(entry) or entry for entry in listed]}


def _stored_skill(attempt: Attempt, name: str) -> str | None:
    # A run that format 1 began goes on storing its skills under that format's names.
    for stored_as in dict.fromkeys([slug(name), slug(name, in_format1=True)]):
        if text := attempt.store.skill(stored_as):
            return text
    return None


def _with_child_digests(attempt: Attempt, given: ManagerInput) -> str:
    assert attempt.workflow.loop is not None
    briefing = given["briefing"]
    # A digest never changes, so it needs no pin.
    fetch = partial(_open_digest, attempt)
    depth = attempt.workflow.loop.digest_max_depth
    if "blocks" not in given:
        # An earlier release scheduled this turn, and stored the text alone.
        return fill_child_slots(briefing, shas_in(briefing), fetch, depth)
    if CHILD_DIGESTS_BLOCK not in given["blocks"]:
        return briefing
    start, end = given["blocks"][CHILD_DIGESTS_BLOCK]
    filled = fill_child_slots(briefing[start:end], given["child_digests"], fetch, depth)
    return briefing[:start] + filled + briefing[end:]


def _open_digest(attempt: Attempt, sha: str) -> Digest | None:
    """The digest with this SHA, unless the tree has none or it is closed to this run."""
    digest = attempt.store.digest(sha)
    if digest is None or digest["run_id"] in attempt.run.closed_digests:
        return None
    return digest


def _prior_runs(attempt: Attempt) -> str:
    """What the curator has kept from earlier runs. Only a root run is told, and only in its first turn."""
    loop = attempt.workflow.loop
    assert loop is not None
    is_first_turn = attempt.spec.order[0] == 1
    if not (loop.auto_curation_enabled and attempt.run.stands_alone and is_first_turn):
        return ""
    newest = partial(attempt.store.curated_notes, memory_owner(attempt.run, attempt.workflow))
    remembered = {
        "fact": newest("fact", _MOST_FACTS, _FACT_DAYS),
        "antipattern": newest("antipattern", _MOST_ANTIPATTERNS),
        "tool": newest("tool", _MOST_LISTED),
    }
    if not any(remembered.values()):
        return ""
    tools_title = attempt.artifact(PATTERN_LIBRARY) if remembered["tool"] else ""
    notes = "\n".join(priming(remembered, tools_title))
    # In a refinement the manager has read the hint already, beside the earlier run's files.
    is_refining = "head_start" in (attempt.run.trial or {})
    hint = "" if is_refining else attempt.artifact(EARLIER_RUNS_HINT)
    return prompts.titled("PRIOR RUN MEMORY", prompts.join(hint, notes))


def _inputs(attempt: Attempt) -> str:
    files = attempt.files
    paths = list(filter(prompts.is_input, files.paths()))
    if not paths:
        return ""
    return prompts.titled(
        "Input Files", prompts.untitled(prompts.files_block(files, paths, may_preview=False))
    )


def _made_so_far(attempt: Attempt) -> str:
    """The stored skills and the generated tools that a manager can give its delegates."""
    skills = ""
    if skill_names := attempt.store.skill_names()[:_MOST_LISTED]:
        skills = f'A delegation may name these under "skills": {", ".join(skill_names)}'
    tool_specs = attempt.store.generated_tools(tools_owner(attempt.run, attempt.workflow))
    listed = list(tool_specs.values())[:_MOST_LISTED]
    tools = "\n".join(f"- {tool_line(tool_spec)}" for tool_spec in listed)
    if tools:
        tools = prompts.join(attempt.artifact(TOOLS_LEAD_IN), tools)
    return prompts.join(prompts.titled("Stored Skills", skills), prompts.titled("Generated Tools", tools))
