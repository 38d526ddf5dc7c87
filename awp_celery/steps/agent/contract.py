"""What a JSON result must be like, and what becomes of one that is not."""

import json
from collections.abc import Callable
from dataclasses import dataclass

from awp_celery.definition.models.agent_file import OutputValidation
from awp_celery.engine.delegation.decisions import is_confidence
from awp_celery.json_object import Json
from awp_celery.llm.json_reply import UnreadableReply, after_thinking, read_json
from awp_celery.llm.types import Reply
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.steps.failures import StepFailure
from awp_celery.tools.schemas import breaches

_CONFIDENCE = {"type": "number", "minimum": 0, "maximum": 1, "description": "How sure you are, from 0 to 1"}


def confidence_problem(result: Json) -> str | None:
    if is_confidence(result.get("confidence")):
        return None
    found = f"is {json.dumps(result['confidence'])[:40]}" if "confidence" in result else "is missing"
    return f'"confidence" {found}. It must be a number from 0 to 1, such as 0.8.'


def read_whole(reply: Reply) -> Json:
    return read_json(reply.text)


def _read_prose(reply: Reply) -> Json:
    if reply.ending == "length":
        raise UnreadableReply
    return {"result": after_thinking(reply.text).strip()}


def _prose_problem(result: Json) -> str | None:
    if result.get("result") == "":
        return "It is empty."
    return confidence_problem(result) if "confidence" in result else None


def with_confidence(schema: Json | None) -> Json | None:
    """The confidence rule holds whatever the schema says, so the schema must not forbid the field."""
    if schema is None or "confidence" in schema.get("properties", {}):
        return schema
    properties = {**schema.get("properties", {}), "confidence": _CONFIDENCE}
    return {**schema, "properties": properties, "required": [*schema.get("required", ()), "confidence"]}


@dataclass(frozen=True, slots=True)
class Contract:
    schema: Json | None
    validation: OutputValidation
    # The rule that no setting forgives.
    essential: Callable[[Json], str | None] = confidence_problem
    read: Callable[[Reply], Json] = read_whole
    # The answer is text or Markdown, and is kept whole under "result".
    prose: bool = False

    @classmethod
    def for_prose(cls, validation: OutputValidation) -> "Contract":
        return cls(None, validation, _prose_problem, _read_prose, prose=True)

    def problem(self, result: Json) -> str | None:
        return self.essential(result) or self._schema_problem(result)

    def last_word(self, result: Json | None, problem: str, raw: str) -> Json:
        """For a result that is still wrong when there is no asking again."""
        on_invalid = self.validation.on_invalid
        forgiving = self.validation.mode == "lenient" or on_invalid == "use_partial"
        if forgiving and result is not None and not self.essential(result):
            return result
        outcome = Outcome(
            "skipped" if on_invalid == "skip" else "failed",
            Reason.INVALID_OUTPUT,
            f"Its result was refused: {problem}",
            raw=raw,
            aborts=on_invalid == "abort",
        )
        raise StepFailure(outcome, None if on_invalid in ("skip", "abort") else "validation_error")

    def _schema_problem(self, result: Json) -> str | None:
        if self.schema is None or self.validation.mode == "none":
            return None
        return breaches(self.schema, result)
