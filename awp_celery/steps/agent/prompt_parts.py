"""Applies what an agent's file says about its prompts: what fills their placeholders, and the order of their parts."""

import re
from collections.abc import Mapping
from typing import Any

from awp_celery.definition.models.agent_file import Prompt
from awp_celery.definition.paths import MISSING, look_up
from awp_celery.runlog.values import as_text
from awp_celery.steps import prompts
from awp_celery.steps.attempt import Attempt

# In a prompt, `{{name}}` stands for an entry of `prompt.variables`, or for something that is known of the run.
_IN_A_PROMPT = re.compile(r"\{\{\s*([\w.-]+)\s*\}\}")
# The value of such an entry may itself hold `${state.path}`, `{{workflow.path}}` or `{{settings.path}}`.
_IN_A_VALUE = re.compile(r"\$\{(state\.[\w.-]+)\}|\{\{\s*((?:workflow|settings)\.[\w.-]+)\s*\}\}")


def filled(text: str, prompt: Prompt, attempt: Attempt) -> str:
    """The text with its placeholders replaced. One that has no value is left as it is.

    Each placeholder is replaced once, so text from the state is never read as a template.
    """
    if "{{" not in text:
        return text
    return _IN_A_PROMPT.sub(_Values(prompt, attempt).in_a_prompt, text)


def in_order(parts: Mapping[str, str], prompt: Prompt) -> str:
    """Join the named parts of one message as `injection_order` says. Parts that it does not name come last."""
    names = dict.fromkeys([*prompt.injection_order, *parts])
    ordered = [parts[name] for name in names if name in parts]
    return prompts.join(*ordered)


class _Values:
    """Gives the text that takes the place of each placeholder."""

    def __init__(self, prompt: Prompt, attempt: Attempt) -> None:
        self._variables = prompt.variables
        self._attempt = attempt
        workflow = attempt.workflow.manifest.workflow.model_dump(
            include={"name", "version", "description", "settings"}
        )
        settings = workflow["settings"]
        self._known = {
            **settings["custom"],
            "task": attempt.run.task,
            "settings": settings,
            "workflow": workflow,
        }

    def in_a_prompt(self, placeholder: re.Match[str]) -> str:
        name = placeholder[1]
        value = look_up(self._variables, name)
        if value is MISSING:
            return _or_literal(look_up(self._known, name), placeholder)
        return _IN_A_VALUE.sub(self._in_a_value, as_text(value))

    def _in_a_value(self, placeholder: re.Match[str]) -> str:
        attempt = self._attempt
        state_path, known_path = placeholder.groups()
        value = look_up(attempt.state, state_path) if state_path else look_up(self._known, known_path)
        if value is MISSING:
            reader = attempt.spec.node or attempt.spec.name
            attempt.warnings.append(
                f"{placeholder[0]} in prompt.variables has no value that {reader} may see, and is left as it is."
            )
        return _or_literal(value, placeholder)


def _or_literal(value: Any, placeholder: re.Match[str]) -> str:
    return placeholder[0] if value is MISSING else as_text(value)
