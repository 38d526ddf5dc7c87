import pytest

from awp_celery import InvalidInput
from awp_celery.limits import Limits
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
