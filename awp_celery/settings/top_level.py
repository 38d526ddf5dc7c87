"""Every setting, with its default and its meaning, and the variables that are no settings."""

import os
import re
from pathlib import Path
from typing import Annotated, Literal
from urllib.parse import unquote

from pydantic import (
    AnyHttpUrl,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    field_validator,
)
from pydantic_settings import (
    BaseSettings,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
)

from awp_celery.definition.models.section import Choice
from awp_celery.limits import Limits
from awp_celery.settings.sections import (
    BridgeAddress,
    Endpoint,
    McpServer,
    ModelLimit,
    ModelOverride,
    S3Access,
    TenantLimit,
    Webhook,
)
from awp_celery.settings.value_types import Listed, LocalPath

_ARCHIVE_URL = re.compile(r"file:///.+|s3://[\w.-]+(/[^/?#@]+)*/?")

# The variables that are no settings, beside those in each row of `llm.providers`. Spaces part the names of a group.
OTHER_VARIABLES = {
    "LLM_MODEL": "The model for an agent that names none, in a run that was given none.",
    "LLM_BASE_URL": "A server that speaks Chat Completions, and takes every model but those of a named endpoint. "
    "It is used as it is written, so include the `/v1` that most servers have.",
    "LLM_API_KEY": "The key for `LLM_BASE_URL`. It also stands in for a provider's missing key, unless its prefix "
    "shows that it is another provider's.",
    "HTTPS_PROXY HTTP_PROXY ALL_PROXY NO_PROXY": "The proxy for model calls, and the hosts that are reached without "
    "it. A proxy must be `http://`, and is never used for loopback.",
    "SSL_CERT_FILE": "A file of the certificates to trust when a model is called.",
}


def _default_home() -> Path:
    data_home = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share"
    return Path(data_home) / "awp-celery"


class Settings(BaseSettings):
    """Every setting of a client or a worker. The reference is made from the strings, and a comment names a topic."""

    model_config = SettingsConfigDict(
        env_prefix="AWP_",
        env_nested_delimiter="__",
        env_ignore_empty=True,
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        str_strip_whitespace=True,  # a file of variables may have been saved with CRLF
    )

    # Redis and workers
    redis_url: SecretStr | None = None
    """The address of the fleet's Redis, such as `redis://:PASSWORD@host:6379/0`. Use `rediss://` for TLS and
    `sentinel://` for Sentinel. Without it, each command uses an embedded server on this machine.
    """
    home: LocalPath = Field(default_factory=_default_home)
    """The folder where the embedded server keeps its data. By default it is `awp-celery` under `XDG_DATA_HOME`, or
    else under `~/.local/share`.
    """
    queue: str = "awp"
    """The Celery queue that clients submit to and workers take from."""
    concurrency: PositiveInt = 200
    """How many threads a worker has for steps, unless it is given `--concurrency`."""
    scratch_dir: LocalPath | None = None
    """The folder in which steps get their scratch folders. By default it is the system's temporary folder."""

    embedded: bool = False
    """An embedded client sets this for the worker that it starts. Leave it off in a fleet."""

    # Timeouts and processes
    lease_seconds: PositiveFloat = 10
    """How long a silent worker keeps its steps before they start again elsewhere. Give all workers the same value."""
    repair_seconds: PositiveFloat = 3
    """How long a Celery message, or the callback of a round, may be overdue before a worker makes up for it."""
    visibility_timeout_seconds: PositiveInt = 300
    """How long the broker waits before it delivers a dead worker's `awp.submit` message again. No step waits for
    this.
    """
    step_timeout_seconds: PositiveFloat = 600
    """The time limit of a step that declares none."""
    timeout_factor: PositiveFloat = 1
    """Multiplies every timeout of the runs that this client submits. Raise it for a slow model."""
    kill_grace_seconds: NonNegativeFloat = 5
    """How long a child process has between SIGTERM and SIGKILL."""
    wedge_grace_seconds: PositiveFloat = 30
    """A step that is still there this long after its SIGKILL was due is failed from outside."""
    warm_processes: NonNegativeInt = 8
    """The most processes that a worker keeps with workflows' libraries already imported, so that their code starts
    quickly. 0 turns this off.
    """
    warm_idle_seconds: float = Field(300, gt=0, le=86_400)
    """How long such a process stays when it has no work."""

    # Model calls
    model_retries: NonNegativeInt = 3
    """How many more tries a model call gets after an error that may pass and is no outage, such as a 500. In an
    outage, it is also the number of tries before a fallback model is asked.
    """
    model_retry_seconds: NonNegativeFloat = 1
    """The wait before the first of those tries, and before the first probe of a provider that is down. It doubles
    each time, though probes are at most 5 seconds apart.
    """
    model_outage_seconds: float = Field(900, ge=0, le=365 * 86_400)
    """How long a step waits for a provider that is down before it fails. The wait uses none of the step's retries
    and none of its timeout.
    """
    default_output_tokens: PositiveInt = 4096
    """The most tokens of a reply, for an agent with no `max_tokens`. A model that thinks gets 25,000 more."""
    endpoints: dict[str, Endpoint] = {}
    """Model servers, by names that you choose. The model `far/large` goes to the server `far`, as `large`. An
    example is `{near: {url: "http://localhost:8000/v1"}}`.
    """
    models: dict[str, ModelOverride] = {}
    """Facts that replace or add to the built-in ones, by model or pattern of models. An example is `{near/small:
    {context: 16384}}`.
    """
    prices: dict[str, Annotated[tuple[NonNegativeFloat, ...], Field(min_length=2, max_length=4)]] = {}
    """Dollars per million input and output tokens, by model, as in `{my-model: [0.5, 1.5]}`. A third and a fourth
    number are for tokens that are read from a cache, and written to it.
    """
    allow_unbounded: Listed = ()
    """What another library may ask a provider for under a cap, although its cost has no bound. Give names such as
    `web_search` or `previous_response_id`, routes such as `/v1/images/generations`, or patterns.
    """
    model_limits: dict[str, ModelLimit] = {}
    """Throttles over all workers, by provider, endpoint, model or pattern of models, as in `{openai:
    {requests_per_minute: 500}}`. Give all workers the same value.
    """

    # Tenants and retention
    tenants: dict[str, TenantLimit] = {}
    """Limits over all the runs of a tenant, which is a customer or team that runs are submitted for, as in `{acme:
    {daily_usd: 50}}`. The entry `"*"` is for each tenant that is not listed. Give all workers the same value.
    """
    retention_days: float = Field(14, gt=0, le=36_500)
    """How long a run is kept after it has ended. The shortest value among the workers holds."""
    spend_retention_days: int = Field(400, gt=0, le=36_500)
    """How long a day's totals of spend are kept after that day. The shortest value among the workers holds."""
    archive_url: str | None = None
    """Where ended runs move, so that Redis holds only live ones: `file:///a/shared/folder` or `s3://bucket/prefix`.
    Every worker, and every process that reads runs, needs the same value.
    """
    archive_after_seconds: float = Field(3600, ge=0, le=36_500 * 86_400)
    """How long after its end a run moves to the archive. The shortest value among the workers holds."""
    archive_s3: S3Access = S3Access()
    """How to reach the archive's bucket. Give its keys in the environment, and not in a file."""

    # Logs and traces
    log_format: Annotated[Literal["text", "json"], Choice] = "text"
    """The form of a worker's log. With `json`, each line is one object, with the ids of the run and the step."""
    otlp_endpoint: AnyHttpUrl | None = None
    """An OpenTelemetry collector that takes OTLP over HTTP, such as `http://collector:4318`. Without it, no spans
    are made.
    """

    # Tools and the sandbox
    denied_tools: Listed = ()
    """The tools that no workflow may call, as names or patterns."""
    secrets_file: LocalPath | None = None
    """A `.env` or `secrets.yaml` file with the secrets of custom tools. A secret that is not there is looked for in
    the worker's environment.
    """
    isolation: Annotated[Literal["auto", "bubblewrap", "landlock", "none"], Choice] = "auto"
    """The sandbox for code that a model wrote. `auto` takes bubblewrap, or else Landlock, and refuses to run the
    code if it has neither. `none` runs it with no sandbox.
    """
    sandbox_readable: Listed = ()
    """The folders that sandboxed code may read, besides Python and the system's programs."""
    sandbox_processes: PositiveInt = 64
    """How many processes and threads sandboxed code may have."""
    allow_pip_install: bool = False
    """Whether `pip.install` and `sandbox.packages` may install packages. They go into an environment of the
    workflow's own, under `home`.
    """
    http_allowed_hosts: Listed = ()
    """The host names or address ranges that the tool `http.request` may reach although they are not public."""
    search_provider: Annotated[Literal["duckduckgo", "searxng", "brave"], Choice] | None = None
    """The service behind the tool `web.search`. Brave needs `BRAVE_API_KEY`."""
    search_url: str | None = None
    """The address of that service, if it is not the usual one."""
    mcp_servers: dict[str, McpServer] = {}
    """Servers of external tools, by names that you choose. Agents know each tool as `NAME.TOOL`. An example is
    `{docs: {url: "https://host/mcp"}}`.
    """
    bridges: dict[str, BridgeAddress] = {}
    """Agents behind HTTP, by the name that an agent's `executor.bridge` gives."""

    # The HTTP API
    api_token: SecretStr | None = None
    """A bearer token for `serve` that has all rights. `awp-celery token create` makes tokens with fewer."""
    webhook: Webhook = Webhook()
    """How webhooks are sent. Workers send them, so give all workers the same values."""

    # Sizes
    limits: Limits = Limits()
    """Bounds on what a user, a model or a tool can make a process read or store. The error for input that is too
    large names the limit.
    """

    @field_validator("endpoints")
    @classmethod
    def _can_begin_a_models_name(cls, endpoints: dict[str, Endpoint]) -> dict[str, Endpoint]:
        for name in endpoints:
            if not re.fullmatch(r"[\w.-]+", name):
                raise ValueError("an endpoint's name has only letters, digits, dots, dashes and underscores")
        return endpoints

    @field_validator("archive_url")
    @classmethod
    def _is_a_folder_or_a_bucket(cls, url: str | None) -> str | None:
        # The URL is shown in errors, so one with a key in it must not get that far.
        if url is not None and not _ARCHIVE_URL.fullmatch(url):
            raise ValueError(
                "write it like file:///var/lib/awp-archive or s3://bucket/prefix, "
                "and give a bucket's endpoint and keys in archive_s3"
            )
        return url

    @property
    def archive_folder(self) -> Path | None:
        """The archive's path, if it is a folder."""
        if self.archive_url and self.archive_url.startswith("file://"):
            return Path(unquote(self.archive_url.removeprefix("file://")))
        return None

    @classmethod
    def settings_customise_sources(
        cls,
        settings_cls: type[BaseSettings],
        init_settings: PydanticBaseSettingsSource,
        env_settings: PydanticBaseSettingsSource,
        dotenv_settings: PydanticBaseSettingsSource,
        file_secret_settings: PydanticBaseSettingsSource,
    ) -> tuple[PydanticBaseSettingsSource, ...]:
        # The first source wins. The file's values arrive as keywords, so the environment overrides them.
        return env_settings, init_settings

    def tenant_limit(self, tenant: str | None) -> TenantLimit:
        """The tenant's own entry in `tenants`, else the entry `*`. A run without a tenant is held to neither."""
        if not tenant:
            return TenantLimit()
        return self.tenants.get(tenant) or self.tenants.get("*") or TenantLimit()

    def with_redis(self, url: str) -> "Settings":
        return self.model_copy(update={"redis_url": SecretStr(url)})
