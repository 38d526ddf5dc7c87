"""The model that an agent is to use."""

from awp_celery.read_only import read_only

# A manager's plan needs this much room, and so does an agent that writes whole files as tool arguments.
LONG_OUTPUT_TOKENS = 16384


@read_only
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
