import pytest

from awp_celery.llm import refusals


@pytest.fixture(autouse=True)
def nothing_learned(monkeypatch: pytest.MonkeyPatch) -> None:
    """Forget the refused parameters. Ports are reused, so one test's server could pass for another's."""
    monkeypatch.setattr(refusals, "_refused", {})
