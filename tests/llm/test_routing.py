"""Where each model name goes, and with which key. Routes are only computed here, and nothing is sent."""

import pytest

from awp_celery.llm.providers import PROVIDERS, Provider
from awp_celery.llm.routing import KEY_VARIABLES, route
from awp_celery.llm.types import ModelError
from awp_celery.settings import Settings

KEYS = {name: f"value-of-{name}" for name in KEY_VARIABLES if name != "LLM_API_KEY"}


@pytest.mark.parametrize(
    ("model", "provider", "address", "key"),
    [
        ("ollama/llama3", None, "http://localhost:11434/v1/chat/completions", None),
        ("gpt-oss:20b", "ollama", "http://localhost:11434/v1/chat/completions", None),
        ("openai/gpt-4o", "openai", "https://openrouter.ai/api/v1/chat/completions", "OPENROUTER_API_KEY"),
        ("gpt-4o", None, "https://api.openai.com/v1/chat/completions", "OPENAI_API_KEY"),
        ("gpt-6.1-terra", None, "https://api.openai.com/v1/responses", "OPENAI_API_KEY"),
        ("gpt-5-pro", None, "https://api.openai.com/v1/responses", "OPENAI_API_KEY"),
        ("openai/gpt-7", None, "https://openrouter.ai/api/v1/chat/completions", "OPENROUTER_API_KEY"),
        ("o3", None, "https://api.openai.com/v1/chat/completions", "OPENAI_API_KEY"),
        ("claude-opus-5", None, "https://api.anthropic.com/v1/messages", "ANTHROPIC_API_KEY"),
        (
            "@cf/meta/llama",
            "workers-ai",
            "https://api.cloudflare.com/client/v4/accounts/7/",
            "CLOUDFLARE_API_TOKEN",
        ),
    ],
)
def test_a_name_picks_the_provider_and_only_its_key(
    model: str, provider: str | None, address: str, key: str | None
) -> None:
    found = route(model, provider, KEYS | {"CLOUDFLARE_ACCOUNT_ID": "7"})
    assert found.url.startswith(address)
    keys_sent = [name for name, value in KEYS.items() if value in str(found.headers)]
    assert keys_sent == ([key] if key else [])
    assert "value-of" not in repr(found)


@pytest.mark.parametrize(
    "provider", [each for each in PROVIDERS.values() if each.url], ids=lambda each: each.name
)
def test_a_row_is_enough_to_reach_its_provider(provider: Provider) -> None:
    environ = KEYS | {provider.url_variable: "http://127.0.0.1:1/v1"}
    found = route("unheard-of", provider.name, environ)
    assert (found.traits, found.wire) == (provider, provider.wire)
    assert found.address.startswith("http://127.0.0.1:1/v1/")
    assert found.secrets == ((KEYS[provider.key_variable],) if provider.key_variable else ())


@pytest.mark.parametrize(
    ("model", "environ", "named"),
    [
        ("", {}, "LLM_MODEL"),
        ("mystery", KEYS, "LLM_BASE_URL"),
        ("gpt-4o", {"OPENROUTER_API_KEY": "k"}, "OPENAI_API_KEY"),
        ("gpt-4o", {"LLM_API_KEY": "sk-or-secret"}, "OPENAI_API_KEY"),
        ("a/b", {"LLM_API_KEY": "sk-proj-secret"}, "OPENROUTER_API_KEY"),
        ("gpt-4o", {"OPENAI_API_KEY": "secret\nline"}, "OPENAI_API_KEY"),
        ("@cf/x", KEYS, "CLOUDFLARE_ACCOUNT_ID"),
        ("m", {"LLM_BASE_URL": "localhost:8000"}, "LLM_BASE_URL"),
        ("m", {"LLM_BASE_URL": "http://me:secret@host:port"}, "LLM_BASE_URL"),
        ("m", {"LLM_BASE_URL": "http://me:12/secret@host"}, "LLM_BASE_URL"),
    ],
)
def test_what_is_missing_is_named(model: str, environ: dict[str, str], named: str) -> None:
    with pytest.raises(ModelError, match=named) as caught:
        route(model, None, environ)
    assert (caught.value.kind, caught.value.retryable) == ("not_configured", False)
    assert "secret" not in caught.value.message


def test_the_base_url_takes_every_name_and_no_providers_key() -> None:
    found = route("", None, KEYS | {"LLM_BASE_URL": "http://127.0.0.1:1/v1/", "LLM_MODEL": "claude-opus-5"})
    assert (found.model, found.wire, found.headers) == ("claude-opus-5", "chat", ())
    assert found.url == "http://127.0.0.1:1/v1/chat/completions"


def test_a_base_url_at_a_provider_uses_that_providers_key() -> None:
    found = route("a/b", None, KEYS | {"LLM_BASE_URL": "https://openrouter.ai/api/v1"})
    assert found.headers == (("authorization", "Bearer value-of-OPENROUTER_API_KEY"),)


def test_a_login_and_query_are_used_but_never_shown() -> None:
    found = route("m", None, {"LLM_BASE_URL": "http://me:p%40ss@127.0.0.1:1/v1?api-key=hush"})
    assert found.url == "http://127.0.0.1:1/v1/chat/completions?api-key=hush"
    assert found.headers == (("authorization", "Basic bWU6cEBzcw=="),)
    assert set(found.redact("p@ss p%40ss bWU6cEBzcw== hush").split()) == {"[redacted]"}
    assert not any(secret in repr(found) for secret in found.secrets)


def test_proxy_variables_apply_except_to_loopback_and_exempt_hosts() -> None:
    environ = KEYS | {"ALL_PROXY": "127.0.0.1:3128", "NO_PROXY": ".anthropic.com"}
    proxies = [route(model, None, environ).proxy for model in ("gpt-4o", "claude-opus-5", "ollama/x")]
    assert proxies == ["http://127.0.0.1:3128", None, None]


def test_a_gateway_without_responses_can_be_asked_in_chat_completions() -> None:
    gateway = KEYS | {"OPENAI_BASE_URL": "http://127.0.0.1:1/v1"}
    on_chat = Settings(models={"gpt-*": {"wire": "chat"}})
    assert route("gpt-6.1-terra", None, gateway).wire == "responses"
    assert route("gpt-6.1-terra", None, gateway, on_chat).wire == "chat"
    assert route("gpt-6.1-terra", None, {"LLM_BASE_URL": "https://api.openai.com/v1"}).wire == "chat"
