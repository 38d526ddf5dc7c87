import pytest
from typer.testing import CliRunner

from awp_celery.cli.app import app


@pytest.fixture
def cli(tmp_path, monkeypatch):
    """Calls the command in this process, in an empty folder. An error that `main` would print is raised."""
    monkeypatch.chdir(tmp_path)

    def call(*words, **options):
        words = [str(word) for word in words]
        return CliRunner().invoke(app, words, prog_name="awp-celery", catch_exceptions=False, **options)

    return call


@pytest.fixture
def on_fleet(fleet, monkeypatch):
    """The shared fleet, which commands and clients in this process then use."""
    monkeypatch.setenv("AWP_REDIS_URL", fleet.server.url)
    return fleet
