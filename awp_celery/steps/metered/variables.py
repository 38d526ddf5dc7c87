"""Chooses the environment variables that send a library's model calls to the metered endpoint."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from awp_celery.llm.routing import route
from awp_celery.llm.types import ModelError, Wire
from awp_celery.settings import Settings


@dataclass(frozen=True, slots=True)
class _Maker:
    """A provider whose SDK, and every library that speaks its API, reads these variables."""

    name: str
    url_variables: tuple[str, ...]
    # The token is put in the first. A workflow that sets any of them has a key of its own.
    key_variables: tuple[str, ...]
    # What its SDK expects at the end of a base URL.
    url_ending: str
    wires: tuple[Wire, ...]
    # The worker has a way to it if it can route one of these names.
    probes: tuple[str, ...]


MAKERS = (
    _Maker(
        "openai",
        ("OPENAI_BASE_URL", "OPENAI_API_BASE"),
        ("OPENAI_API_KEY",),
        "/v1",
        ("chat", "responses"),
        probes=("gpt-any", "openai/gpt-any"),
    ),
    _Maker(
        "anthropic",
        ("ANTHROPIC_BASE_URL", "ANTHROPIC_API_URL", "ANTHROPIC_API_BASE"),
        ("ANTHROPIC_API_KEY", "ANTHROPIC_AUTH_TOKEN"),
        "",
        ("messages",),
        probes=("claude-any",),
    ),
)
# These libraries upload traces to their makers unless they are told not to.
_NO_UPLOADS = {"OPENAI_AGENTS_DISABLE_TRACING": "1", "CREWAI_DISABLE_TELEMETRY": "true"}
_PROXY_VARIABLES = ("HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy")


def variables_for(
    address: str, token: str, settings: Settings, env: Mapping[str, str], set_by_workflow: Collection[str]
) -> dict[str, str]:
    """What to add to the environment `env`, in which the workflow itself has set the variables `set_by_workflow`."""
    added: dict[str, str] = {}
    for maker in MAKERS:
        is_taken = any(name in set_by_workflow for name in (*maker.url_variables, *maker.key_variables))
        if not is_taken and _has_way_to(maker, settings):
            added |= dict.fromkeys(maker.url_variables, f"{address}/{maker.name}{maker.url_ending}")
            added[maker.key_variables[0]] = token
    if added and any(env.get(name) for name in _PROXY_VARIABLES):
        exempt = env.get("no_proxy") or env.get("NO_PROXY")
        added["no_proxy"] = added["NO_PROXY"] = f"{exempt},127.0.0.1" if exempt else "127.0.0.1"
    return added


def without_uploads(env: Mapping[str, str]) -> dict[str, str]:
    """The environment, with libraries' own uploads of traces switched off unless the user has chosen."""
    chosen = {name: os.environ.get(name, value) for name, value in _NO_UPLOADS.items()}
    return chosen | dict(env)


def _has_way_to(maker: _Maker, settings: Settings) -> bool:
    if any(endpoint.wire in maker.wires for endpoint in settings.endpoints.values()):
        return True
    for model in maker.probes:
        try:
            route(model, None, os.environ, settings)
        except ModelError:
            continue
        return True
    return False
