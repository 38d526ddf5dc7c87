from urllib.parse import urlsplit

import yaml

from awp_celery.fleet.celery_app.dispatch import make_app
from awp_celery.limits import Limits
from awp_celery.settings import Settings, Webhook, load_settings
from tests.support.folders import EXAMPLES

SAMPLE = EXAMPLES.parent / "config/awp-celery.yaml"


def test_the_sample_file_lists_every_setting_at_its_default(monkeypatch):
    listed = yaml.safe_load(SAMPLE.read_text())
    defaults = load_settings()
    monkeypatch.setenv("AWP_CONFIG", str(SAMPLE))

    assert (set(listed), set(listed["limits"])) == (set(Settings.model_fields), set(Limits.model_fields))
    assert set(listed["webhook"]) == set(Webhook.model_fields)
    assert load_settings() == defaults


def test_a_variable_wins_over_the_file(monkeypatch, tmp_path):
    (tmp_path / "own.yaml").write_text("queue: filed\nconcurrency: 3\nlimits: {nodes: 5, yaml_depth: 9}")
    monkeypatch.setenv("AWP_CONFIG", str(tmp_path / "own.yaml"))
    monkeypatch.setenv("AWP_QUEUE", "set")
    monkeypatch.setenv("AWP_LIMITS__NODES", "7")
    settings = load_settings()

    assert (settings.queue, settings.concurrency, settings.limits.nodes, settings.limits.yaml_depth) == (
        "set",
        3,
        7,
        9,
    )


def test_paths_may_start_at_the_home_folder(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("AWP_HOME", "AWP_SCRATCH_DIR", "AWP_SECRETS_FILE"):
        monkeypatch.setenv(name, "~/own")
    settings = load_settings()

    assert {settings.home, settings.scratch_dir, settings.secrets_file} == {tmp_path / "own"}


def test_another_celery_apps_variables_do_not_redirect_ours(monkeypatch, server):
    monkeypatch.setenv("CELERY_BROKER_URL", "memory://")
    monkeypatch.setenv("CELERY_RESULT_BACKEND", "cache+memory://")
    with make_app(load_settings().with_redis(server.url)) as app:
        used = {app.connection_for_read().as_uri(), app.connection_for_write().as_uri(), app.backend.as_uri()}

    assert {(urlsplit(url).scheme, urlsplit(url).port) for url in used} == {("redis", server.port)}
