import pytest

from awp_celery import InvalidInput
from awp_celery.limits import Limits
from awp_celery.tools.mcp_servers import _server
from awp_celery.tools.secret_names import secrets_in
from awp_celery.tools.secrets import Secrets
from tests.support.folders import write
from tests.support.tool_bench import ToolBench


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
        ("MYSQL_DSN", "root:hunter2@tcp(db:3306)/production", "hunter2"),
        ("DATABASE_URL", "postgres://u:hun/ter2@db/production", "hun/ter2"),
        ("DB", "jdbc:oracle:thin:scott/hunter2@db:1521/production", "hunter2"),
        ("DB", "Server=db;Password=hunter 2,x;Database=production", "hunter 2,x"),
        ("DB", "Server=db;PWD={hun;ter2};Database=production", "hun;ter2"),
        ("DB_PASS_PROD", "hunter2", "hunter2"),
        ("DBPASS", "hunter2", "hunter2"),
        ("PAT_GITHUB", "hunter2", "hunter2"),
        ("DB_PWD_2", "hunter2", "hunter2"),
        ("Cookie", "theme=light; sid=hunter2hunter2", "hunter2hunter2"),
        ("PROJECT_KEY", "phc_9f8a7b6c5d", "phc_9f8a7b6c5d"),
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
        ("SORT_KEY", "created_at"),
        ("JIRA_PROJECT_KEY", "PLATFORM"),
        ("USE_AUTH", "enabled"),
        ("PROXY_BYPASS", "localhost"),
        ("OLDPWD", "/srv/reports"),
        ("REGISTRY", "http://host:4873/packages/@scope"),
        ("IMAGE", "node:20-alpine@sha256:0123"),
        ("KEYWORDS", "finance"),
        ("PWD", "/srv/reports"),
        ("REMOTE", "ssh://deploy@host:2222/repository"),
    ],
)
def test_an_ordinary_setting_is_no_secret(name, value):
    assert not list(secrets_in(name, value))


@pytest.mark.parametrize("secret", ['hunter\\"2', "hunter\\'2", "hunter\\'\"2", "hunter\\é2"])
def test_a_secret_is_masked_in_a_repr(secret):
    secrets = Secrets([], Limits())
    secrets.mask([secret])

    assert "hunter" not in secrets.redact(repr([secret, f'"{secret}"', secret.encode()]))


def test_a_secret_that_the_environment_gains_or_changes_is_masked(monkeypatch):
    Secrets([], Limits())
    for value in ("the-first-long-value", "the-second-long-value"):
        monkeypatch.setenv("LATE_TOKEN", value)
        assert Secrets([], Limits()).redact(value) == "[redacted]"


def test_a_guess_is_explained_and_can_be_turned_off():
    env = {"MAP_KEY": "street", "TILE_KEY": "terrain", "API_KEY": "hunter2"}
    scope = ToolBench(mcp_servers={"s": {"command": ["s"], "env": env, "not_secrets": ["MAP_KEY"]}}).scope
    _server(scope, "s")

    assert scope.secrets.redact(b"street terrain") == b"street [redacted]"
    (explanation,) = scope.secrets.explained
    assert "TILE_KEY" in explanation and "mcp_servers.s.not_secrets" in explanation
