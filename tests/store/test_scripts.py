from awp_celery.store import scripts


def test_a_running_process_reads_no_script_from_a_later_install(monkeypatch):
    scripts.source.cache_clear()
    scripts.source("claim_step")
    monkeypatch.setattr(scripts, "files", None)

    assert "ZADD" in scripts.source("renew_leases")
