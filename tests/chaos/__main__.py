"""Runs mixed workflows while workers, links, Redis and the provider fail at random: python -m tests.chaos"""

import argparse
import os
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from unittest.mock import patch

from awp_celery.results import ENDED
from tests.chaos import workflows
from tests.chaos.bank import Bank
from tests.chaos.driver import Driver
from tests.chaos.judge import ALLOWED, BREACHES, Judge
from tests.chaos.provider import Provider
from tests.chaos.strikes import LEASE_SECONDS, Strikes
from tests.faults.support import SHORT, PoolFleet

_SETTINGS = {
    **SHORT,
    "AWP_LEASE_SECONDS": str(LEASE_SECONDS),
    "AWP_REPAIR_SECONDS": "1",
    "AWP_ARCHIVE_AFTER_SECONDS": "1",
    # The totals of spend get dollars to add, though too few for any dollar cap to act.
    "AWP_PRICES": '{"scripted": [0.01, 0.04]}',
}


def main():
    options = _options()
    began = time.monotonic()
    with (
        tempfile.TemporaryDirectory() as scratch,
        patch.dict(os.environ, AWP_ARCHIVE_URL=f"file://{(options.logs or Path(scratch)).resolve()}/archive"),
        PoolFleet((options.logs or Path(scratch)).resolve(), None, **_SETTINGS) as fleet,
    ):
        fleet.sync_every_write()
        fleet.model.script = provider = Provider(options.seed)
        bank = Bank(fleet.folder)
        kinds = workflows.kinds(bank)
        chosen = random.Random(options.seed).choices(list(kinds), k=options.runs)
        run_ids = [f"chaos-{number}-{kind}" for number, kind in enumerate(chosen)]

        driver, strikes = Driver(fleet, provider, kinds), Strikes(fleet, options.seed)
        with strikes.raging():
            driver.drive(run_ids)
            driver.wait_for_the_archive()

        total = _judged(Judge(fleet, kinds, provider, bank, driver), run_ids) + strikes.counts

    endings = ", ".join(f"{total[status]} {status}" for status in ENDED if total[status])
    print(f"{options.runs} runs in {time.monotonic() - began:.0f} s, seed {options.seed}: {endings}")
    print(
        f"{len(fleet.model.calls)} calls, {total['payments']} payments, {sum(driver.retries.values())} retries"
    )
    print(f"{total['archived']} runs in the archive; {driver.restores} retries brought one back")
    _print_faults(total, provider)
    for name, text in BREACHES.items():
        print(f"{total[name]:>7}  {text}")
    for name, text in ALLOWED.items():
        print(f"{total[name]:>7}  {text} (allowed)")
    return int(any(total[name] for name in BREACHES))


def _options():
    parser = argparse.ArgumentParser(prog="python -m tests.chaos", description=__doc__.partition(":")[0])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1, help="fixes the mix and the strikes, not their timing")
    parser.add_argument("--logs", type=Path, help="a new folder in which to keep logs and Redis's data")
    return parser.parse_args()


def _judged(judge, run_ids):
    """The sum of each figure. Every run with a breach is named."""
    total = Counter()
    for run_id in run_ids:
        figures = judge.figures_of(run_id)
        total.update(figures)
        if breached := [text for name, text in BREACHES.items() if figures[name]]:
            print(f"{run_id}: {', '.join(breached)}", file=sys.stderr)
    for difference in judge.miscounted(run_ids):
        total["miscounted"] += 1
        print(difference, file=sys.stderr)
    for name in judge.orphans():
        total["orphans"] += 1
        print(f"Redis does not know of {name}", file=sys.stderr)
    return total


def _print_faults(total, provider):
    outages = provider.outage_seconds
    print(
        f"killed {total['killed']} workers, Redis {total['redis']} times; "
        f"{total['restarts']} rolling restarts; {total['links']} links cut"
    )
    print(
        f"{len(outages)} outages, {sum(outages):.0f} s in all and {max(outages, default=0):.0f} s at most; "
        f"{len(provider.out_of_credit)} runs out of credit"
    )


if __name__ == "__main__":
    sys.exit(main())
