"""`optimize-inspect`, `optimize-rollback` and `--prompts`."""

import json

import pytest

from awp_celery import InvalidInput
from tests.support.folders import asker, complete, delegate, loop_files, managed
from tests.support.prompt_versions import a_lease, epoch, new_suite, rewrite


@pytest.fixture
def suite(on_fleet):
    suite = rewrite(on_fleet, new_suite("shop"), worker_pitfalls="Never guess.\nCite sources.")
    return rewrite(on_fleet, suite, worker_pitfalls="Never guess.\nShow sums.")


def test_inspect_shows_epochs_and_diffs_after_their_run_is_deleted(cli, on_fleet, suite):
    kept = {"type": "update", "artifact": "worker_pitfalls", "from_version": 1, "to_version": 2}
    with a_lease(on_fleet) as lease:
        record = epoch(1, lease.run, events=[{**kept, "reason": "It beat the noise."}])
        on_fleet.client._link.store.artifacts.note_epoch(lease, suite, record)
    (report,) = on_fleet.client.optimize_inspect(suite.name, tenant="shop")
    for run_id in (lease.run, report["versions"]["worker_pitfalls"][2]["run_id"]):
        on_fleet.client.get(run_id).result(60)
        on_fleet.client.get(run_id).delete()

    def inspect(*words):
        return cli("optimize-inspect", *words, "--tenant", "shop").stdout

    diff = "--- worker_pitfalls v1\n+++ worker_pitfalls v2\n@@ -1,2 +1,2 @@\n Never guess.\n-Cite sources.\n+Show sums."
    assert [suite.name, "1", "0.2500", "worker_pitfalls", "v2"] in map(str.split, inspect().splitlines())
    assert all(text in inspect(suite.name) for text in ("Mean loss 0.2500", "tides", "beat the noise", diff))
    assert diff in inspect(suite.name, "--artifact", "worker_pitfalls")
    assert "You are the critic" in inspect("--artifact", "critique_rubric")
    as_json = json.loads(inspect(suite.name, "--json"))
    assert record.items() <= as_json["epochs"][0].items()
    assert [each["active"] for each in as_json["versions"]["worker_pitfalls"]] == [False, False, True]
    assert suite.name not in cli("optimize-inspect", "--json").stdout


@pytest.mark.parametrize("command", ["run", "submit"])
def test_a_rollback_changes_what_the_next_run_is_sent(cli, on_fleet, suite, command):
    on_fleet.model.script = managed(delegate("a"), complete())
    told = cli("optimize-rollback", "worker_pitfalls", 1, "--suite", suite.name, "--tenant", "shop").stderr
    folder = on_fleet.write(loop_files())
    cli(command, folder, "-t", "Go", "--prompts", suite.name, "--tenant", "shop", "--id", suite.name)
    on_fleet.client.get(suite.name).result(60)

    assert "in place of version 2" in told
    (worker,) = (call for call in on_fleet.model.calls if asker(call) == "a")
    assert "Cite sources." in worker.system
    assert f"Prompts of the suite {suite.name}: worker_pitfalls v1." in cli("status", suite.name).stdout


@pytest.mark.parametrize(
    ("name", "version", "tenant", "said"),
    [
        ("worker_pitfall", 1, "shop", "Did you mean `worker_pitfalls`"),
        ("worker_pitfalls", 3, "shop", "the latest is 2"),
        ("worker_pitfalls", 1, "rival", "There is no suite"),
        ("worker_pitfalls", 1, "", "cannot name a tenant"),
    ],
)
def test_a_rollback_that_cannot_be_made_says_why(cli, on_fleet, suite, name, version, tenant, said):
    with pytest.raises(InvalidInput, match=said):
        cli("optimize-rollback", name, version, "--suite", suite.name, "--tenant", tenant)
    assert on_fleet.client.optimize_inspect(suite.name, tenant="shop")[0]["active"]["worker_pitfalls"] == 2
