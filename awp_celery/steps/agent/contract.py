"""An agent's contract: what its result must be like, and what becomes of one that is not.

A *problem* is a sentence that says what is wrong with a result. It is written for the model, which is asked again.
"""

import json
from collections.abc import Callable

from awp_celery.definition.models.agent_file import OutputValidation
from awp_celery.definition.schema_check import UnusableSchema
from awp_celery.engine.delegation.decisions import is_confidence
from awp_celery.json_object import Json
from awp_celery.llm.json_reply import UnreadableReply, after_thinking, read_json
from awp_celery.llm.types import Reply
from awp_celery.read_only import read_only
from awp_celery.runlog.events import Outcome
from awp_celery.runlog.reasons import Reason
from awp_celery.runlog.values import encodable
from awp_celery.steps.failures import StepFailure
from awp_celery.steps.model_calls.losses import only_thought
from awp_celery.tools.schemas import breaches

_CONFIDENCE = {"type": "number", "minimum": 0, "maximum": 1, "description": "How sure you are, from 0 to 1"}
_QUOTED_CHARS = 40
_ONLY_THOUGHT = (
    "It was cut off at the output cap (max_tokens) while the model was still thinking. "
    "The model needs a higher max_tokens, or has to think less."
)


def confidence_problem(result: Json) -> str | None:
    if is_confidence(result.get("confidence")):
        return None
    found = "is missing"
    if "confidence" in result:
        quoted = encodable(json.dumps(result["confidence"], ensure_ascii=False))[:_QUOTED_CHARS]
        found = f"is {quoted}"
    return f'"confidence" {found}. It must be a number from 0 to 1, such as 0.8.'


def no_problem(result: Json) -> None:
    """The essential rule of a result that needs no confidence."""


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
    """The schema with a required `confidence`. That rule holds whatever a schema says, so none may forbid it."""
    if schema is None or "confidence" in schema.get("properties", {}):
        return schema
    properties = {**schema.get("properties", {}), "confidence": _CONFIDENCE}
    required = [*schema.get("required", ()), "confidence"]
    return {**schema, "properties": properties, "required": required}


@read_only
class Contract:
    """How an answer is read, which rules its result must keep, and what happens if it does not keep them."""

    schema: Json | None
    validation: OutputValidation
    # The rule that no setting forgives. It gives the problem with a result, or None.
    essential: Callable[[Json], str | None] = confidence_problem
    # This gives the result that a reply holds, or raises UnreadableReply.
    read: Callable[[Reply], Json] = read_whole
    # The answer is text or Markdown, and is kept whole under "result".
    prose: bool = False
    # The workflow's own check of a result that keeps the other rules. It gives the result to keep, and its problem.
    validator: Callable[[Json], tuple[Json, str | None]] | None = None

    @classmethod
    def for_prose(cls, validation: OutputValidation) -> "Contract":
        return cls(None, validation, _prose_problem, _read_prose, prose=True)

    def check(self, reply: Reply) -> tuple[Json | None, str | None]:
        """Read a reply, and give its result and the problem with it. The result is None if none can be read."""
        try:
            result = self.read(reply)
        except UnreadableReply:
            if only_thought(reply):
                return None, _ONLY_THOUGHT
            if reply.ending == "length":
                return None, "It was cut off at the output cap (max_tokens), so it has to be shorter."
            return None, "It is not a JSON object."
        return self.judge(result)

    def judge(self, result: Json) -> tuple[Json, str | None]:
        """The result to keep, and what is wrong with it, which is None if it keeps the contract."""
        problem = self.essential(result) or self._schema_problem(result)
        if problem is None and self.validator:
            return self.validator(result)
        return result, problem

    def last_word(self, result: Json | None, problem: str, raw: str) -> Json:
        """Decide on a result that is still wrong when there is no asking again.

        It is given back if the agent's file forgives it. Otherwise the StepFailure keeps `raw`, the answer's text.
        """
        on_invalid = self.validation.on_invalid
        forgiving = self.validation.mode == "lenient" or on_invalid == "use_partial"
        if forgiving and result is not None and not self.essential(result):
            return result
        message = f"Its result was refused: {problem}"
        if on_invalid == "skip":
            raise StepFailure(Outcome("skipped", Reason.INVALID_OUTPUT, message, raw=raw), None)
        aborts = on_invalid == "abort"
        error_class = None if aborts else "validation_error"
        raise StepFailure(
            Outcome("failed", Reason.INVALID_OUTPUT, message, raw=raw, aborts=aborts), error_class
        )

    def _schema_problem(self, result: Json) -> str | None:
        if self.schema is None or self.validation.mode == "none":
            return None
        try:
            return breaches(self.schema, result)
        except UnusableSchema as error:
            # Asking the model again cannot help, so this is no problem to tell it of.
            message = f"Its output schema cannot be evaluated. {error} Correct the schema."
            raw = json.dumps(result)
            raise StepFailure(Outcome("failed", Reason.INVALID_OUTPUT, message, raw=raw), None) from None
