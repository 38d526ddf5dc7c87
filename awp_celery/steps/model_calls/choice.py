"""The model that an agent is to use."""

from dataclasses import dataclass

# A manager's plan needs this much room, and so does an agent that writes whole files as tool arguments.
LONG_OUTPUT_TOKENS = 16384


@dataclass(frozen=True, slots=True)
class ModelChoice:
    """The model that an agent is to use, its parameters, and the models to ask if it fails."""

    # An empty name means the worker's LLM_MODEL.
    name: str = ""
    provider: str | None = None
    # The output cap that an author has declared. It is never raised.
    max_tokens: int | None = None
    temperature: float | None = None
    top_p: float | None = None
    reasoning_effort: str | None = None
    fallbacks: tuple[str, ...] = ()
    # With no `max_tokens`, this is the room for an answer, in place of the setting `default_output_tokens`.
    usual_tokens: int | None = None
