"""The list of runs, with its filters and pages."""

from dataclasses import replace

import pytest

from awp_celery import Client, InvalidInput, UnknownRun
from tests.store.support import RUN, Bench


def test_runs_are_filtered_and_paged_past_any_number_that_do_not_match(server):
    bench = Bench(server)
    for number in range(1100):
        tenant = "acme" if number in (0, 1, 1099) else None
        bench.store.log.create(f"r{number}", replace(bench.spec, workflow="other", tenant=tenant))

    with Client(server.url) as client:

        def ids(*limit, **filters):
            return [run.run_id for run in client.runs(*limit, **filters)]

        assert ids(2, tenant="acme") == ["r1099", "r1"]
        assert ids(2, tenant="acme", before="r1") == ["r0"]
        assert ids(workflow="flow", status="pending") == [RUN]
        assert ids(status="failed") == ids(0) == []
        assert len(set(ids(5000))) == 1101
        with pytest.raises(InvalidInput, match="suspended"):
            ids(status="done")
        with pytest.raises(UnknownRun):
            ids(before="nobody")
