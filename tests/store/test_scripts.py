"""How the Lua scripts are put together."""

import pytest

from awp_celery.store import scripts

NAMES = sorted(name for name in scripts._texts() if not name.startswith("lib/"))


def test_a_running_process_reads_no_script_from_a_later_install(monkeypatch):
    scripts.source.cache_clear()
    scripts.source("claim_step")
    monkeypatch.setattr(scripts, "files", None)

    assert "ZADD" in scripts.source("renew_leases")


def test_every_script_compiles_and_is_sent_without_comments(server):
    for name in NAMES:
        assert "--" not in scripts.source(name), name
        server.redis.script_load(scripts.source(name))


@pytest.mark.parametrize(("name", "is_kept"), [("abandon_step", True), ("renew_leases", False)])
def test_a_script_defines_only_the_functions_that_it_reaches(name, is_kept):
    assert ("local function settle(" in scripts.source(name)) == is_kept
