import pytest

from awp_celery import InvalidInput
from awp_celery.limits import Limits
from awp_celery.tools.secret_names import secrets_in
from awp_celery.tools.secrets import Secrets
from tests.support.folders import write


def read(folder, name, content):
    return Secrets([write(folder, {name: content}) / name], Limits())


def test_values_are_read_as_written(tmp_path):
    secrets = read(tmp_path, "SECRETS.YAML", "secrets: {A: 1.10, B: 0, C: false, D: 007}".encode("utf-16"))

    assert secrets.pick("ABCD") == {"A": "1.10", "B": "0", "C": "false", "D": "007"}


@pytest.mark.parametrize(
    ("content", "told"),
    [
        ("secrets:\n\tA: hunter2", "line 2"),
        ("secrets:\n  A: [hunter2]", "quote each"),
        ("A: hunter2", "no `secrets:`"),
    ],
)
def test_a_broken_file_is_refused_without_showing_a_value(tmp_path, content, told):
    with pytest.raises(InvalidInput, match=told) as refusal:
        read(tmp_path, "secrets.yaml", content)

    assert "hunter2" not in str(refusal.value)


def test_secrets_are_masked_and_ordinary_values_are_not(tmp_path, monkeypatch):
    monkeypatch.setenv("LLM_API_KEY", "ollama")
    monkeypatch.setenv("POSTGRES_PASSWORD", "postgres")
    monkeypatch.setenv("CRM_TOKEN", "only-agent-code-reads-it")
    secrets = read(tmp_path, ".env", "MAX_TOKENS=100000\nKEYWORDS=climate\nAPI_KEYS=hunter2")
    ordinary = "100000 notes on climate, ollama and postgres"

    assert secrets.redact(ordinary) == ordinary
    assert secrets.redact("hunter2 only-agent-code-reads-it") == "[redacted] [redacted]"


@pytest.mark.parametrize(
    ("name", "value", "secret"),
    [
        ("GITHUB_PAT", "hunter2", "hunter2"),
        ("X-Api-Key", "hunter2", "hunter2"),
        ("Authorization", "Bearer hunter2", "hunter2"),
        ("SECRET_KEY_BASE", "hunter2", "hunter2"),
        ("DATABASE_URL", "postgres://reporting:hunter%402@db/production", "hunter@2"),
        ("DSN", "https://0123456789abcdef@errors.test/production", "0123456789abcdef"),
        ("DSN", "host=db password='hunter 2' dbname=production", "hunter 2"),
        ("DSN", "Server=db;Pwd=hunter2;Database=production", "hunter2"),
        ("url", "https://a.test/mcp?env=production&apiKey=hunter2", "hunter2"),
        ("HEADERS", '{"Authorization": "Bearer hunter2", "X-Stage": "production"}', "hunter2"),
        ("HEADERS", "Authorization: Basic hunter2, X-Stage: production", "hunter2"),
    ],
)
def test_a_secret_is_found_by_its_name_or_its_place(name, value, secret):
    found = list(secrets_in(name, value))
    assert secret in found
    assert not any("production" in each for each in found)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("NODE_ENV", "production"),
        ("Accept", "application/json"),
        ("GIT_AUTHOR_NAME", "workflows"),
        ("AUTH_MODE", "anonymous"),
        ("TOKEN_FILE", "/run/token"),
        ("MAX_TOKENS", "1000000"),
        ("KEYWORDS", "finance"),
        ("PWD", "/srv/reports"),
        ("REMOTE", "ssh://deploy@host:2222/repository"),
    ],
)
def test_an_ordinary_setting_is_no_secret(name, value):
    assert not list(secrets_in(name, value))
