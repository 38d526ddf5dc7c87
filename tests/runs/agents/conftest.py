import pytest

from tests.support.fleet import Fleet


@pytest.fixture(scope="session")
def _hosted(tmp_path_factory):
    with Fleet(tmp_path_factory.mktemp("hosted"), AWP_MODEL_RETRY_SECONDS="0.02") as started:
        del started.env["LLM_BASE_URL"]
        providers = ("OPENAI", "ANTHROPIC", "OPENROUTER", "OLLAMA", "CLOUDFLARE")
        started.env |= {f"{name}_BASE_URL": started.model.url for name in providers}
        started.env["AWP_MODELS"] = (
            '{"claude-small": {"context": 16000}, "gpt-9-small": {"context": 16000}, "open/small": {"context": 16000}}'
        )
        started.add_workers(1)
        yield started


@pytest.fixture
def hosted(_hosted):
    """A worker for which every provider's own address is the scripted model, so each model gets its own wire."""
    _hosted.model.calls.clear()
    return _hosted
