"""The settings that have keys of their own, such as an endpoint or the webhook."""

import base64
import re
from datetime import date
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import (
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
    field_validator,
    model_validator,
)

from awp_celery.definition.models.section import Texts
from awp_celery.settings.value_types import Listed, WireName, stripped

_STRICT = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
# Marks a webhook secret whose remainder is the key in base64.
_ENCODED_SECRET_PREFIX = "whsec_"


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

    url: Annotated[str, BeforeValidator(stripped), Field(repr=False)]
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
    region: Annotated[str | None, BeforeValidator(stripped)] = None
    """The bucket's region."""
    access_key_id: Annotated[SecretStr | None, BeforeValidator(stripped)] = None
    """The id of the access key. Give both this and the secret, or neither."""
    secret_access_key: Annotated[SecretStr | None, BeforeValidator(stripped)] = None
    """The secret of the access key."""

    @model_validator(mode="after")
    def _has_both_keys_or_none(self) -> Self:
        if (self.access_key_id is None) != (self.secret_access_key is None):
            raise ValueError("give both access_key_id and secret_access_key")
        return self
