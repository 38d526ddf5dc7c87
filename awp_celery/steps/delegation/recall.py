"""Adds to a loop's prompts what the engine cannot know, because it lies in the store."""

from dataclasses import replace
from functools import partial

from awp_celery.engine.delegation.memory.curation import priming
from awp_celery.engine.delegation.memory.digests import fill_in_children
from awp_celery.engine.delegation.memory.stored_skills import is_inline, slug
from awp_celery.engine.tenancy import memory_owner, tools_owner
from awp_celery.json_object import Json
from awp_celery.steps import prompts
from awp_celery.steps.agent.assignments import Assignment
from awp_celery.steps.attempt import Attempt
from awp_celery.steps.delegation.curator import tool_line

_LISTED = 50
_FACTS, _FACT_DAYS, _ANTIPATTERNS = 20, 7, 10


def for_manager(attempt: Attempt, assignment: Assignment) -> Assignment:
    assert attempt.workflow.loop is not None
    prior, made = attempt.pinned("recalled", lambda: [_prior_runs(attempt), _made_so_far(attempt)])
    heading = prompts.titled("Original Task", attempt.run.task).strip("\n")
    before, heading, briefing = assignment.task.partition(heading)
    # A digest never changes, so it needs no pin.
    fetch = partial(_open_digest, attempt)
    briefing = fill_in_children(briefing, fetch, attempt.workflow.loop.digest_max_depth)
    return replace(assignment, task=prompts.join(before, heading, prior, briefing, made))


def with_stored_skills(attempt: Attempt) -> Json:
    """The delegate's envelope, with the text of each stored skill that it names. The workflow's own come first."""
    listed = attempt.spec.input.get("skills", ())
    own = {skill.name for skill in attempt.workflow.skills}
    names = [each for each in listed if each not in own and not is_inline(each)]
    if not names:
        return dict(attempt.spec.input)
    read = attempt.store.skill
    texts = attempt.pinned("skills", lambda: {name: read(slug(name)) for name in names})
    return {**attempt.spec.input, "skills": [texts.get(each) or each for each in listed]}


def _open_digest(attempt: Attempt, sha: str) -> Json | None:
    digest = attempt.store.digest(sha)
    return None if digest is None or digest["run_id"] in attempt.run.closed_digests else digest


def _prior_runs(attempt: Attempt) -> str:
    loop, is_root = attempt.workflow.loop, attempt.run.parent is None
    if not (loop and loop.auto_curation_enabled and is_root and attempt.spec.order[0] == 1):
        return ""
    newest = partial(attempt.store.curated_notes, memory_owner(attempt.run, attempt.workflow))
    remembered = {
        "fact": newest("fact", _FACTS, _FACT_DAYS),
        "antipattern": newest("antipattern", _ANTIPATTERNS),
        "tool": newest("tool", _LISTED),
    }
    return prompts.titled("PRIOR RUN MEMORY", "\n".join(priming(remembered)))


def _made_so_far(attempt: Attempt) -> str:
    store = attempt.store
    skills = ", ".join(store.skill_names()[:_LISTED])
    specs = store.generated_tools(tools_owner(attempt.run, attempt.workflow))
    tools = "\n".join(f"- {tool_line(spec)}" for spec in [*specs.values()][:_LISTED])
    return prompts.join(
        prompts.titled("Stored Skills", skills and f'A delegation may name these under "skills": {skills}'),
        prompts.titled("Generated Tools", tools),
    )
