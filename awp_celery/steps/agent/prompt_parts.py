"""What an agent's file says about its prompts: their variables, and the order of their parts."""

import re
from collections.abc import Mapping
from typing import Any

from awp_celery.definition.models.agent_file import Prompt
from awp_celery.definition.paths import MISSING, look_up
from awp_celery.runlog.values import as_text
from awp_celery.steps import prompts
from awp_celery.steps.attempt import Attempt

_VARIABLE = re.compile(r"\{\{\s*([\w.-]+)\s*\}\}")
_IN_A_VALUE = re.compile(r"\$\{(state\.[\w.-]+)\}|\{\{\s*((?:workflow|settings)\.[\w.-]+)\s*\}\}")


def filled(text: str, prompt: Prompt, attempt: Attempt) -> str:
    """Each placeholder is replaced once, so text from the state is never read as a template."""
    if "{{" not in text:
        return text
    about = attempt.workflow.manifest.workflow.model_dump(
        include={"name", "version", "description", "settings"}
    )
    settings = about["settings"]
    known = {**settings["custom"], "task": attempt.run.task, "settings": settings, "workflow": about}

    def in_a_value(found: re.Match[str]) -> str:
        value = look_up(attempt.state, found[1]) if found[1] else look_up(known, found[2])
        if value is MISSING:
            attempt.warnings.append(
                f"{found[0]} in prompt.variables has no value that {attempt.spec.node or attempt.spec.name} "
                "may see, and is left as it is."
            )
        return _or_literal(value, found)

    def variable(found: re.Match[str]) -> str:
        value = look_up(prompt.variables, found[1])
        if value is MISSING:
            return _or_literal(look_up(known, found[1]), found)
        return _IN_A_VALUE.sub(in_a_value, as_text(value))

    return _VARIABLE.sub(variable, text)


def in_order(parts: Mapping[str, str], prompt: Prompt) -> str:
    """One message. Parts that `injection_order` does not name come last."""
    names = dict.fromkeys([*prompt.injection_order, *parts])
    return prompts.join(*(parts[name] for name in names if name in parts))


def _or_literal(value: Any, placeholder: re.Match[str]) -> str:
    return placeholder[0] if value is MISSING else as_text(value)
