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
    env: dict[str, SecretStr] = {}
    url: str | None = None
    headers: dict[str, SecretStr] = {}
    # The entries of `env` and `headers` that are secrets though their names do not say so.
    secrets: Texts = ()
    # Those that hold no secret though they seem to. An entry that is in both lists is masked.
    not_secrets: Texts = ()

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

    # It may hold a password.
    url: Annotated[str, BeforeValidator(_stripped), Field(repr=False)]
    wire: WireName = "chat"
    key_variable: str | None = None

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
    """What an operator knows of a model. Each key that is given replaces that fact in the table of models."""

    model_config = _STRICT

    # The known model whose facts are the starting point.
    like: str | None = None
    wire: WireName | None = None
    context: PositiveInt | None = None
    output_limit: PositiveInt | None = None
    thinks: Literal["by_default", "when_asked", "never"] | None = None
    takes_sampling: bool = True
    efforts: Listed | None = None
    takes_schema: bool = True
    takes_forced_tool: bool = True
    caches_when_asked: bool = False
    # The most tokens of any one picture.
    picture_cost: PositiveInt | None = None
    last_day: date | None = None
    successor: str | None = None


class ModelLimit(BaseModel):
    """The throttle on calls to a provider or a model, across the whole fleet. A value left out does not apply."""

    model_config = _STRICT

    requests_per_minute: PositiveInt | None = None
    tokens_per_minute: PositiveInt | None = None
    in_flight: PositiveInt | None = None


class TenantLimit(BaseModel):
    """What one tenant's runs may use together, at one time and in one day."""

    model_config = _STRICT

    concurrency: PositiveInt | None = None
    daily_tokens: NonNegativeInt | None = None
    daily_usd: NonNegativeFloat | None = None


class BridgeAddress(BaseModel):
    """Where the service behind a `bridge` executor listens, and the token that it expects."""

    model_config = _STRICT

    url: AnyHttpUrl
    token: SecretStr | None = None


class Webhook(BaseModel):
    """How webhooks are signed and retried, and which hosts that are not public may receive them."""

    model_config = _STRICT

    secret: SecretStr | None = None
    allowed_hosts: Listed = ()
    timeout_seconds: PositiveFloat = 15
    retries: NonNegativeInt = 32
    retry_seconds: NonNegativeFloat = 5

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
    """How to reach the archive's bucket. What is left out comes from the AWS_* variables."""

    model_config = _STRICT

    endpoint: AnyHttpUrl | None = None
    region: Annotated[str | None, BeforeValidator(_stripped)] = None
    access_key_id: Annotated[SecretStr | None, BeforeValidator(_stripped)] = None
    secret_access_key: Annotated[SecretStr | None, BeforeValidator(_stripped)] = None

    @model_validator(mode="after")
    def _has_both_keys_or_none(self) -> Self:
        if (self.access_key_id is None) != (self.secret_access_key is None):
            raise ValueError("give both access_key_id and secret_access_key")
        return self


class Settings(BaseSettings):
    """Every setting of a client or a worker. Each field is described in config/awp-celery.yaml."""

    model_config = SettingsConfigDict(
        env_prefix="AWP_",
        env_nested_delimiter="__",
        env_ignore_empty=True,
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        str_strip_whitespace=True,  # a file of variables may have been saved with CRLF
    )

    redis_url: SecretStr | None = None
    home: LocalPath = Field(default_factory=_default_home)
    queue: str = "awp"
    concurrency: PositiveInt = 200
    scratch_dir: LocalPath | None = None

    lease_seconds: PositiveFloat = 10
    repair_seconds: PositiveFloat = 3
    visibility_timeout_seconds: PositiveInt = 300
    step_timeout_seconds: PositiveFloat = 600
    timeout_factor: PositiveFloat = 1
    kill_grace_seconds: NonNegativeFloat = 5
    wedge_grace_seconds: PositiveFloat = 30
    warm_processes: NonNegativeInt = 8
    warm_idle_seconds: float = Field(300, gt=0, le=86_400)

    model_retries: NonNegativeInt = 3
    model_retry_seconds: NonNegativeFloat = 1
    model_outage_seconds: float = Field(900, ge=0, le=365 * 86_400)
    default_output_tokens: PositiveInt = 4096
    endpoints: dict[str, Endpoint] = {}
    models: dict[str, ModelOverride] = {}
    prices: dict[str, Annotated[tuple[NonNegativeFloat, ...], Field(min_length=2, max_length=4)]] = {}
    allow_unbounded: Listed = ()
    model_limits: dict[str, ModelLimit] = {}
    tenants: dict[str, TenantLimit] = {}
    retention_days: float = Field(14, gt=0, le=36_500)
    spend_retention_days: int = Field(400, gt=0, le=36_500)
    archive_url: str | None = None
    archive_after_seconds: float = Field(3600, ge=0, le=36_500 * 86_400)
    archive_s3: S3Access = S3Access()

    log_format: Annotated[Literal["text", "json"], Choice] = "text"
    otlp_endpoint: AnyHttpUrl | None = None

    denied_tools: Listed = ()
    secrets_file: LocalPath | None = None
    isolation: Annotated[Literal["auto", "bubblewrap", "landlock", "none"], Choice] = "auto"
    sandbox_readable: Listed = ()
    sandbox_processes: PositiveInt = 64
    allow_pip_install: bool = False
    http_allowed_hosts: Listed = ()
    search_provider: Annotated[Literal["duckduckgo", "searxng", "brave"], Choice] | None = None
    search_url: str | None = None
    mcp_servers: dict[str, McpServer] = {}
    bridges: dict[str, BridgeAddress] = {}
    # Set for the worker that an embedded client starts.
    embedded: bool = False

    api_token: SecretStr | None = None
    webhook: Webhook = Webhook()

    limits: Limits = Limits()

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
