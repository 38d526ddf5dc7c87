"""What sets one model provider apart from another, as one row for each.

Other code reads a row's traits and never tests a provider's name. So a new provider that speaks one of the wire
formats is one more row. The order of the rows decides nothing but the order in which key variables are listed.
"""

from dataclasses import dataclass
from typing import Literal

from awp_celery.llm.types import Wire


@dataclass(frozen=True, kw_only=True, eq=False)
class Provider:
    """One provider's traits. The defaults describe a plain server that speaks OpenAI's format."""

    # As `model.provider` and the setting `model_limits` spell it.
    name: str
    # Its name in OpenTelemetry's GenAI conventions, if that is another.
    name_in_spans: str = ""

    # Which models go to it.
    # A prefix that sends any model here, whatever provider is declared. It is taken off before the call.
    # None of this applies under LLM_BASE_URL, which takes every model by its whole name.
    prefix: str = ""
    # It hosts models of any name, so declaring it wins over what a model's name suggests.
    serves_any_name: bool = False
    # A regular expression for the whole names of its own models. No two rows may match the same name.
    model_names: str = ""

    # Where it is.
    # Its usual base URL. A provider without one is reached only through LLM_BASE_URL.
    url: str = ""
    # The variable that gives another base URL.
    url_variable: str = ""
    # "/v1" is added to a base URL with no path. For this provider it is added to any path that lacks it.
    path_ends_in_v1: bool = False
    # The variable that fills `{account}` in `url`, and how the provider is called when that is not set.
    account_variable: str = ""
    title: str = ""
    # LLM_BASE_URL is taken for this provider if it has the host of `url`, this port, or a host with such an ending.
    port: int | None = None
    host_suffixes: tuple[str, ...] = ()

    # Its key.
    # The variable that holds it, or None if the provider has no key of its own.
    key_variable: str | None = None
    # How its keys begin. LLM_API_KEY is not sent to one provider if it looks like a key of another.
    key_prefixes: tuple[str, ...] = ()

    # How it is asked. LLM_BASE_URL is always asked in Chat Completions, and a named endpoint on its own `wire`.
    wire: Wire = "chat"
    # The wires that it also speaks. One of them is used for a model whose facts name it.
    other_wires: tuple[Wire, ...] = ()
    # The wires that it lacks altogether, and "embeddings" if it has none. A library's request for one is refused.
    lacks: tuple[str, ...] = ()
    # Whose rules a tool's schema must keep. Where we cannot tell who serves the model, it keeps them all.
    tool_schema_rules: Literal["openai", "anthropic", "all"] = "all"
    # It passes a request's `cache_control` on to a model that caches only when asked.
    takes_cache_control: bool = False
    # The traits from here to `price_bound` apply to OpenAI's format only.
    # Other servers may ignore `max_completion_tokens` without a word, which would leave the call uncapped.
    output_cap_field: Literal["max_tokens", "max_completion_tokens"] = "max_tokens"
    # It wants `reasoning: {effort}` in place of `reasoning_effort`, and takes that for every model.
    nests_reasoning_effort: bool = False
    # It takes `tool_choice` and `parallel_tool_calls`.
    takes_tool_options: bool = True
    takes_response_format: bool = True
    # Most servers force the whole turn into a response format, which leaves no way to call a tool.
    takes_format_beside_tools: bool = False
    # The parameter by which a call under a dollar cap holds it to the price that was reserved.
    price_bound: Literal["service_tier", "max_price"] | None = None

    # What it charges.
    # The id of its list in genai-prices. With None, a list is looked for by the address and the model's name.
    price_list: str | None = None
    # Its models run on the user's own machine and cost nothing, except those whose names have a `hosted_suffixes`
    # ending. Their price is unknown.
    is_local: bool = False
    hosted_suffixes: tuple[str, ...] = ()
    # Models whose names have one of these endings cost nothing.
    free_suffixes: tuple[str, ...] = ()
    # It may write a prompt to its cache, and bill that, without being asked to. Our requests never ask.
    caches_unasked: bool = True
    # It bills a prompt that it refuses as too long, or that its content filter stops.
    bills_refused_prompts: bool = False


# This one takes every name of the form `vendor/model` that no other row claims.
OPENROUTER = Provider(
    name="openrouter",
    serves_any_name=True,
    url="https://openrouter.ai/api/v1",
    url_variable="OPENROUTER_BASE_URL",
    key_variable="OPENROUTER_API_KEY",
    key_prefixes=("sk-or-",),
    nests_reasoning_effort=True,
    takes_cache_control=True,
    price_bound="max_price",
    price_list="openrouter",
    free_suffixes=(":free",),
)

# This one stands for any LLM_BASE_URL or named endpoint that no other row claims.
CUSTOM = Provider(name="custom")

_ROWS = (
    OPENROUTER,
    Provider(
        name="anthropic",
        model_names=r"claude-[^/]*",
        url="https://api.anthropic.com/v1",
        url_variable="ANTHROPIC_BASE_URL",
        path_ends_in_v1=True,
        key_variable="ANTHROPIC_API_KEY",
        key_prefixes=("sk-ant-",),
        wire="messages",
        lacks=("responses", "embeddings"),
        tool_schema_rules="anthropic",
        takes_cache_control=True,
        takes_response_format=False,  # Its endpoint for OpenAI's format ignores it.
        price_list="anthropic",
        caches_unasked=False,
    ),
    Provider(
        name="openai",
        model_names=r"(?:gpt-|chatgpt-|o\d|ft:)[^/]*",
        url="https://api.openai.com/v1",
        url_variable="OPENAI_BASE_URL",
        key_variable="OPENAI_API_KEY",
        key_prefixes=("sk-",),
        lacks=("messages",),
        other_wires=("responses",),
        tool_schema_rules="openai",
        output_cap_field="max_completion_tokens",
        takes_format_beside_tools=True,
        price_bound="service_tier",
        price_list="openai",
    ),
    Provider(
        name="azure",
        name_in_spans="azure.ai.openai",
        host_suffixes=(".openai.azure.com", ".cognitiveservices.azure.com", ".services.ai.azure.com"),
        tool_schema_rules="openai",
        output_cap_field="max_completion_tokens",
        takes_format_beside_tools=True,
        price_bound="service_tier",
        bills_refused_prompts=True,
    ),
    Provider(
        name="ollama",
        prefix="ollama/",
        serves_any_name=True,
        url="http://localhost:11434/v1",
        url_variable="OLLAMA_BASE_URL",
        port=11434,
        takes_tool_options=False,
        is_local=True,
        hosted_suffixes=(":cloud", "-cloud"),
    ),
    Provider(
        name="workers-ai",
        serves_any_name=True,
        model_names=r"@cf/.*",
        url="https://api.cloudflare.com/client/v4/accounts/{account}/ai/v1",
        url_variable="CLOUDFLARE_BASE_URL",
        account_variable="CLOUDFLARE_ACCOUNT_ID",
        title="Workers AI",
        lacks=("messages",),
        key_variable="CLOUDFLARE_API_TOKEN",
        takes_response_format=False,  # Most of its models fail on it.
        price_list="cloudflare",
    ),
    CUSTOM,
)

PROVIDERS = {provider.name: provider for provider in _ROWS}
