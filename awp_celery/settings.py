"""The operator's settings: AWP_* environment variables, over the YAML file that AWP_CONFIG names."""

import base64
import difflib
import functools
import logging
import os
import re
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import unquote, urlsplit

from pydantic import (
    AfterValidator,
    AnyHttpUrl,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    SecretStr,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_core import ErrorDetails
from pydantic_settings import (
    BaseSettings,
    NoDecode,
    PydanticBaseSettingsSource,
    SettingsConfigDict,
    SettingsError,
)

from awp_celery.definition.files.text import read_small_file, refuse_other_code_page
from awp_celery.definition.models.section import Choice, Texts
from awp_celery.definition.paths import MISSING, look_up
from awp_celery.definition.syntax.document import YamlMap, locate, plain
from awp_celery.definition.syntax.problems import suggest
from awp_celery.definition.syntax.yaml_reader import read_document
from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits

_STRICT = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
# Marks a webhook secret whose remainder is the key in base64.
_ENCODED_SECRET_PREFIX = "whsec_"
# How alike a variable's name and a setting's must be, from 0 to 1, for the one to count as a misspelling.
_NEAR_MISS = 0.88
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

log = logging.getLogger(__name__)


def _default_home() -> Path:
    data_home = os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share"
    return Path(data_home) / "awp-celery"


def expand_home(path: str | os.PathLike[str]) -> Path:
    """The path, with a leading `~` replaced by the home folder.

    Like a shell, and unlike pathlib, this leaves the `~name` of an unknown user as it is.
    """
    return Path(os.path.expanduser(path))  # noqa: PTH111


def _split_commas(value: object) -> object:
    """Read text as a list, whether it is written `a, b` or `["a", "b"]`."""
    if not isinstance(value, str):
        return value
    return [item.strip(" \r\n\"'[]") for item in value.split(",")]


def _stripped(value: object) -> object:
    return value.strip() if isinstance(value, str) else value


Listed = Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split_commas)]
LocalPath = Annotated[Path, BeforeValidator(_stripped), AfterValidator(expand_home)]
WireName = Annotated[Literal["chat", "responses", "messages"], Choice]


class McpServer(BaseModel):
    """How to reach an MCP server: a `command` that speaks on its standard streams, or a streamable HTTP `url`."""

    model_config = _STRICT

    command: Texts = ()
    """The program to start, with its arguments."""
    env: dict[str, SecretStr] = {}
    """The environment variables that the program gets."""
    url: str | None = None
    """The address of a server that speaks streamable HTTP."""
    headers: dict[str, SecretStr] = {}
    """The headers that are sent to that address."""
    secrets: Texts = ()
    """The names in `env` and `headers` whose values are to be masked, although their names do not look secret."""
    not_secrets: Texts = ()
    """The names whose values are no secret, although they seem to be. A name in both lists is masked."""

    @model_validator(mode="after")
    def _secrets_are_entries(self) -> Self:
        for key, listed in (("secrets", self.secrets), ("not_secrets", self.not_secrets)):
            if not {*self.env, *self.headers}.issuperset(listed):
                # The entry is not quoted, since it may be the secret itself.
                raise ValueError(
                    f"`{key}` must list names from its `env` or `headers`, spelt as they are there"
                )
        return self


class Endpoint(BaseModel):
    """A model server with a name of its own. The model `name/large` goes to it as `large`."""

    model_config = _STRICT

    url: Annotated[str, BeforeValidator(_stripped), Field(repr=False)]
    """The base URL, which may hold a password. `/v1` is added if it has no path, and on `messages` to any path that
    lacks it.
    """
    wire: WireName = "chat"
    """The API in which all of its models are asked: OpenAI's Chat Completions or Responses, or Anthropic's Messages."""
    key_variable: str | None = None
    """The name of the worker's variable that holds the key. Without it, no key is sent."""

    @field_validator("url")
    @classmethod
    def _is_http(cls, url: str) -> str:
        parts = urlsplit(url)
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise ValueError("write it like http://host:port/v1")
        return url

    @field_validator("key_variable")
    @classmethod
    def _is_no_key(cls, name: str | None) -> str | None:
        # The name is shown in errors, so a key that was written in its place must not get that far.
        if name is not None and not re.fullmatch(r"[A-Z_][A-Z0-9_]*", name):
            raise ValueError("give the name of the variable that holds the key, in capitals, like FAR_KEY")
        return name


class ModelOverride(BaseModel):
    """What you know of a model. Each key that you give replaces that one built-in fact."""

    model_config = _STRICT

    like: str | None = None
    """The known model whose facts are the starting point."""
    wire: WireName | None = None
    """The API in which OpenAI is asked for it. `LLM_BASE_URL` and named endpoints keep their own."""
    context: PositiveInt | None = None
    """The most tokens of a prompt together with its reply."""
    output_limit: PositiveInt | None = None
    """The most tokens of a reply."""
    thinks: Literal["by_default", "when_asked", "never"] | None = None
    """When it spends tokens on reasoning before it answers."""
    takes_sampling: bool = True
    """Whether it takes `temperature` and `top_p`."""
    efforts: Listed | None = None
    """The reasoning efforts that it takes, from least to most. An empty list means that it takes none."""
    takes_schema: bool = True
    """Whether it can be held to a JSON Schema."""
    takes_forced_tool: bool = True
    """Whether it can be made to call a tool."""
    caches_when_asked: bool = False
    """Whether it caches a prompt only if the request says so."""
    picture_cost: PositiveInt | None = None
    """The most tokens of any one picture. Without this, a picture is counted by its pixels."""
    last_day: date | None = None
    """The day on which the provider shuts it down, as YYYY-MM-DD."""
    successor: str | None = None
    """The model to use after that day, which warnings name."""


class ModelLimit(BaseModel):
    """The throttle on calls to a provider or a model, across the whole fleet. A value left out does not apply."""

    model_config = _STRICT

    requests_per_minute: PositiveInt | None = None
    """The most calls in a minute."""
    tokens_per_minute: PositiveInt | None = None
    """The most tokens in a minute."""
    in_flight: PositiveInt | None = None
    """The most calls that are under way at one time."""


class TenantLimit(BaseModel):
    """What one tenant's runs may use together, at one time and in one day."""

    model_config = _STRICT

    concurrency: PositiveInt | None = None
    """The most steps that run at one time. A step that waits does not count."""
    daily_tokens: NonNegativeInt | None = None
    """The most tokens in a day, which starts at 00:00 UTC."""
    daily_usd: NonNegativeFloat | None = None
    """The most dollars in such a day."""


class BridgeAddress(BaseModel):
    """Where the service behind a `bridge` executor listens, and the token that it expects."""

    model_config = _STRICT

    url: AnyHttpUrl
    """The address of the service."""
    token: SecretStr | None = None
    """The bearer token that is sent to it."""


class Webhook(BaseModel):
    """How webhooks are signed and retried, and which hosts that are not public may receive them."""

    model_config = _STRICT

    secret: SecretStr | None = None
    """Signs each webhook, and none is sent without it. The key is the text itself, or the base64 after a leading
    `whsec_`.
    """
    allowed_hosts: Listed = ()
    """The host names or address ranges of receivers that are not public. Otherwise only public addresses are called."""
    timeout_seconds: PositiveFloat = 15
    """How long a receiver has to answer."""
    retries: NonNegativeInt = 32
    """How many more tries a webhook gets after any answer but a 2xx. The default lasts about a day."""
    retry_seconds: NonNegativeFloat = 5
    """The wait before the first of those tries. It doubles each time, up to an hour."""

    @field_validator("secret")
    @classmethod
    def _gives_a_key(cls, secret: SecretStr | None) -> SecretStr | None:
        if secret is not None and not cls.model_construct(secret=secret).key:
            raise ValueError("it is empty")
        return secret

    @property
    def key(self) -> bytes:
        """The bytes with which a webhook is signed. They are empty if no secret is set."""
        text = self.secret.get_secret_value() if self.secret else ""
        if not text.startswith(_ENCODED_SECRET_PREFIX):
            return text.encode()
        encoded = text.removeprefix(_ENCODED_SECRET_PREFIX)
        return base64.b64decode(f"{encoded}==")  # the padding may be missing, and a surplus is ignored


class S3Access(BaseModel):
    """How to reach the archive's bucket. What is left out comes from the `AWS_*` variables."""

    model_config = _STRICT

    endpoint: AnyHttpUrl | None = None
    """The address of the service, if it is not Amazon's."""
    region: Annotated[str | None, BeforeValidator(_stripped)] = None
    """The bucket's region."""
    access_key_id: Annotated[SecretStr | None, BeforeValidator(_stripped)] = None
    """The id of the access key. Give both this and the secret, or neither."""
    secret_access_key: Annotated[SecretStr | None, BeforeValidator(_stripped)] = None
    """The secret of the access key."""

    @model_validator(mode="after")
    def _has_both_keys_or_none(self) -> Self:
        if (self.access_key_id is None) != (self.secret_access_key is None):
            raise ValueError("give both access_key_id and secret_access_key")
        return self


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
    """How long after a worker's death its steps start again elsewhere. Give all workers the same value."""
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


def load_settings() -> Settings:
    """Read the settings from the environment and the file. Raises InvalidInput, naming each wrong one."""
    for name in os.environ:
        if name.startswith("AWP_"):
            _warn_if_misspelt(name)
    path = os.environ.get("AWP_CONFIG", "").strip()
    written = _read_file(path) if path else YamlMap()
    try:
        return Settings(**_without_empty(plain(written)))
    except ValidationError as error:
        lines = [_describe(found, path, written) for found in error.errors()]
        raise InvalidInput("\n".join(lines)) from None
    except SettingsError as error:
        raise InvalidInput(f"{error}. A list or map in an AWP_* variable is written as JSON.") from None


@functools.cache  # so that each name is warned of once
def _warn_if_misspelt(name: str) -> None:
    """Log a warning if a variable's name is nearly that of a setting.

    Any other unknown AWP_* variable passes in silence, because it may be AWP's own or the user's.
    """
    known = ["config", *Settings.model_fields]
    given = name.removeprefix("AWP_").lower()
    if given.partition("__")[0] in known:
        return
    known += [f"limits__{each}" for each in Limits.model_fields]
    known += [f"webhook__{each}" for each in Webhook.model_fields]
    known += [f"archive_s3__{each}" for each in S3Access.model_fields]
    close = difflib.get_close_matches(given, known, n=1, cutoff=_NEAR_MISS)
    if given == "redis":  # a likely slip, though too short to count as near
        close = ["redis_url"]
    if close:
        log.warning("%s is not a setting, and is ignored. Did you mean AWP_%s?", name, close[0].upper())


def _read_file(path: str) -> YamlMap:
    try:
        data = read_small_file(expand_home(path), Limits())
    except OSError as error:
        raise InvalidInput(
            f"Cannot read the settings file {path}: {error.strerror}. Correct or unset AWP_CONFIG."
        ) from None
    refuse_other_code_page(data, path, has_comments=True)
    # Values are read as text, like the environment's, so that a token or a port may be written without quotes.
    root, problems = read_document(data, path, Limits(), typed=False)
    if root is None or problems:
        raise InvalidInput("\n".join(map(str, problems)))
    return root


def _without_empty(values: dict[str, Any]) -> dict[str, Any]:
    """Drop the keys that were written with no value, at any depth, so that their defaults apply."""
    kept: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            kept[key] = _without_empty(value)
        elif value is not None:
            kept[key] = value
    return kept


def _describe(error: ErrorDetails, path: str, written: YamlMap) -> str:
    """One line on a wrong setting. It starts with the file and line if that is where the value came from."""
    parts = [str(part) for part in error["loc"]]
    name = ".".join(parts)
    variable = "AWP_" + "__".join(parts).upper()
    place = ""
    if look_up(written, name) is not MISSING and not os.environ.get(variable):
        line, _ = locate(written, error["loc"])
        place = f"{path}:{line}: "
    if error["type"] == "extra_forbidden":
        unknown = parts[-1]
        other_keys = [key for key in _keys_at_any_depth() if key != unknown]
        remedy = suggest(unknown, other_keys, "Remove it.")
        return f"{place}There is no setting named {name}. {remedy}"
    return f"{place}Setting {name} ({variable}): {error['msg']}."


def _keys_at_any_depth() -> list[str]:
    keys: list[str] = []
    sections = (Limits, Endpoint, ModelOverride, ModelLimit, TenantLimit, Webhook, McpServer, BridgeAddress)
    for model in (Settings, S3Access, *sections):
        keys.extend(model.model_fields)
    return keys
