"""Finds the models that a workflow names, and warns of those that are shut down or look misspelt, before any call."""

import posixpath
import re
from collections.abc import Iterator, Mapping
from datetime import date

from awp_celery.definition.files.agent_folder import AGENT_FILE_NAMES
from awp_celery.definition.files.bundle import MANIFEST_NAMES
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.problems import Problem
from awp_celery.definition.workflow import Agent, Workflow
from awp_celery.llm.facts import retirement
from awp_celery.llm.model_lookup import facts_of
from awp_celery.llm.routing import misspelt_endpoint
from awp_celery.llm.types import ModelError
from awp_celery.settings import Settings


def at_validation(workflow: Workflow, default: str, settings: Settings, today: date) -> list[Problem]:
    """A warning at each place that names such a model. `default` is the value of LLM_MODEL, or empty."""
    problems = []
    for model in dict.fromkeys([*_named_in(workflow, {}), default]):
        for cause, remedy in doubts_about(model, settings, today):
            places = _places(workflow, model) or [
                ("LLM_MODEL" if model == default else MANIFEST_NAMES[0], None)
            ]
            problems += [Problem("warning", *place, rule_names.MODEL, cause, remedy) for place in places]
    return problems


def at_submit(workflow: Workflow, chosen: Mapping[str, str], settings: Settings, today: date) -> list[str]:
    """The warnings for a run. `chosen` has the submitter's models by role.

    A worker warns of a model that it calls in the same words, so the run keeps the warning once.
    """
    return [" ".join(doubt) for doubt in doubts_in(workflow, chosen, settings, today)]


def doubts_in(
    workflow: Workflow, chosen: Mapping[str, str], settings: Settings, today: date
) -> Iterator[tuple[str, str]]:
    """The doubts about every model that a run of the workflow may call."""
    for model in dict.fromkeys([*chosen.values(), *_named_in(workflow, chosen)]):
        yield from doubts_about(model, settings, today)


def doubts_about(model: str, settings: Settings, today: date) -> list[tuple[str, str]]:
    """Each reason to think that a call to this model will fail, now or soon, with its remedy."""
    model = model.strip()
    try:
        facts = facts_of(model, settings.models)
    except ModelError as error:
        return [(f"Model {model!r} cannot be called.", error.message)]
    found = (retirement(model, facts, today), misspelt_endpoint(model, settings.endpoints))
    return [doubt for doubt in found if doubt]


def _named_in(workflow: Workflow, chosen: Mapping[str, str]) -> Iterator[str]:
    """The models in the workflow's files, less those that the submitter's choices replace. Some names are empty."""
    for each in workflow.with_subworkflows():
        loops = [part for part in (each, *each.inner.values()) if part.loop]
        replaced = [part.manager.folder for part in loops if part.manager and "manager" in chosen]
        for agent in each.agent_folders.values():
            if agent.folder not in replaced:
                yield agent.file.model.name
            yield from _other_models_of(agent)
        for part in loops:
            assert part.loop is not None
            by_role = {"manager": part.loop.models.manager, "worker": part.loop.models.worker}
            yield from (name for role, name in by_role.items() if name and role not in chosen)
            if part.loop.critique.enabled:
                yield part.loop.critique.model or ""
        yield each.manifest.observability.evaluation.rubric_judge.model or ""


def _other_models_of(agent: Agent) -> Iterator[str]:
    yield from agent.file.model.fallback
    if agent.file.vision.enabled:
        yield agent.file.vision.model or ""


def _places(workflow: Workflow, model: str) -> list[tuple[str, int | None]]:
    """Each manifest and agent file that has the name as a whole value, with the first line on which it does."""
    as_value = re.compile(
        rf"""^[^#\n]*[:\[,-] *["']?{re.escape(model)}["']? *(?:[,\]}}#\r]|$)""", re.MULTILINE
    )
    places: list[tuple[str, int | None]] = []
    for path, data in workflow.bundle.files.items():
        if posixpath.basename(path) not in (*AGENT_FILE_NAMES, *MANIFEST_NAMES):
            continue
        text = data.decode(errors="replace")
        if found := as_value.search(text):
            places.append((path, text.count("\n", 0, found.start()) + 1))
    return places
