"""Judges each run once all have ended. The bill and the calls are the model's, and the payments the bank's."""

import json
from collections import Counter, defaultdict
from contextlib import suppress

from awp_celery import UnknownRun
from awp_celery.store.archive.packing import BLOBS
from awp_celery.store.keys import key
from awp_celery.store.ledger import Balance
from awp_celery.store.pieces import joined
from tests.chaos.calls import run_of
from tests.chaos.driver import fingerprint
from tests.chaos.repeats import count_repeats
from tests.chaos.workflows import kind_of

BREACHES = {
    "lost": "runs lost",
    "paid_again": "effects repeated",
    "repeated": "recorded calls repeated",
    "over_cap": "runs over their cap",
    "wrong": "runs with an unexplained result",
    "unpaid": "payments reported but not made",
    "unbooked": "calls sent again with no interruption on record",
    "unbalanced": "ledgers below the bill, or left reserved",
    "miscounted": "totals of spend that differ from the runs' usage",
    "unarchived": "ended runs left in Redis",
    "altered": "runs that read differently from the archive",
    "orphans": "objects in the archive that Redis does not know of",
    "exited": "workers that exited by themselves",
    "undrained": "workers that did not stop after SIGTERM",
}
ALLOWED = {
    "resent": "calls in flight sent again",
    "afresh": "calls made afresh after the step's own bad answer",
    "outdated": "calls made afresh after a `retry` outdated their input",
    "cut_off": "replies cut off by a cap, asked for again with more room",
    "reused": "payments asked for again, and answered from the record",
    "blips": "calls cut at once in an outage, billed but not charged",
    "worker_lost": "runs with a step that lost three workers",
}
# What bad luck may add: errors at every try or no credit, answers in prose, or a step that loses three workers.
_BAD_LUCK = {"provider_error", "invalid_output", "worker_lost"}


class Judge:
    def __init__(self, fleet, kinds, provider, bank, driver):
        self._fleet = fleet
        self._kinds = kinds
        self._replies = provider.replies
        self._payments = bank.payments()
        self._cap_raised_at = driver.cap_raised_at
        self._fingerprints = driver.fingerprints
        self._archive = fleet.client._link.store.connection.archive
        self._calls = defaultdict(list)
        for call in fleet.model.calls:
            self._calls[run_of(call)].append(call)

    def figures_of(self, run_id):
        """This run's share of each figure."""
        payments = self._payments[run_id]
        figures = Counter(payments=payments.total(), paid_again=payments.total() - len(payments))
        try:
            result = self._fleet.client.get(run_id).status()
        except UnknownRun:
            return figures + Counter(lost=1)
        if not result.ended:
            return figures + Counter(lost=1)

        archived = self._archive.find(run_id)
        if archived is None:
            return figures + Counter(unarchived=1)
        figures["archived"] = 1
        if run_id in self._fingerprints:
            figures["altered"] = fingerprint(self._fleet.client.get(run_id)) != self._fingerprints[run_id]

        tree = [run_id, *(child for [child] in archived.rows("tree"))]
        logs = [list(self._fleet.client.get(each).events()) for each in tree]
        events = [event for log in logs for event in log]

        figures[result.status] = 1
        figures.update(self._of_the_ending(result, events))
        figures.update(self._of_the_payments(run_id, events))
        figures.update(self._of_the_bill(result, events))
        figures.update(count_repeats(self._calls[run_id], self._replies, _stored_for(archived, tree), logs))
        interrupted = sum(event.data.get("error") == "interrupted" for event in events)
        figures["unbooked"] = max(0, figures["resent"] - interrupted)
        return figures

    def orphans(self):
        """The objects that hold no run or bundle, and that no worker is going to delete."""
        redis = self._fleet.server.redis
        known = {
            name for each in ("writing", "strays") for name in redis.zrange(key(f"archive_{each}"), 0, -1)
        }
        known |= {
            redis.hget(key("run", each.decode()), "archive") for each in redis.zrange(key("archived"), 0, -1)
        }
        known |= set(redis.hvals(key("archived_bundles")))
        folder = self._fleet.folder / "archive"
        names = [str(path.relative_to(folder)) for path in folder.rglob("*.zip")]
        return [name for name in names if name.encode() not in known]

    def miscounted(self, run_ids):
        """A sentence for each total of spend that is not the sum of the runs' usage."""
        used = Counter()
        for run_id in run_ids:
            with suppress(UnknownRun):  # That is a breach of its own.
                result = self._fleet.client.get(run_id).status()
                used[result.workflow, "tokens"] += result.usage.tokens
                used[result.workflow, "estimated_tokens"] += result.usage.estimated_tokens
                # A result gives no cost at all if one call had no price.
                dollars = self._fleet.balances(run_id).get("micro_usd", Balance())
                used[result.workflow, "micro_usd"] += dollars.committed

        spend = self._fleet.client._link.store.spend
        counted = Counter()
        for day in spend.calendar().days:
            for total in spend.of_day(day):
                for name in ("tokens", "estimated_tokens", "micro_usd"):
                    counted[total.workflow, name] += getattr(total.amounts, name)
        return [
            f"{workflow}: the totals have {counted[workflow, name]} {name}, and the runs {used[workflow, name]}"
            for workflow, name in sorted({*used, *counted})
            if counted[workflow, name] != used[workflow, name]
        ]

    def _of_the_ending(self, result, events):
        reasons = {event.data.get("reason") for event in events if event.kind == "step.settled"} - {None}
        expected = self._kinds[kind_of(result.run_id)].meets
        explained = _BAD_LUCK | {expected, "child_unfinished" if reasons & _BAD_LUCK else None}
        # Bad luck passes, so `retry` has to finish every run that is not built to fail.
        ended_well = bool(reasons) if expected else result.status == "complete"
        return {"wrong": bool(reasons - explained) or not ended_well, "worker_lost": "worker_lost" in reasons}

    def _of_the_payments(self, run_id, events):
        calls = [event.data for event in events if event.kind == "tool.called"]
        reported = {json.loads(call["arguments"])["order"] for call in calls if call["status"] == 200}
        return {
            "unpaid": len(reported - self._payments[run_id].keys()),
            "reused": sum("message" in call for call in calls),
        }

    def _of_the_bill(self, result, events):
        run_id = result.run_id
        calls = self._calls[run_id]
        # The model bills the prompt of a call that it cuts. In an outage, the runtime charges a tree for one probe.
        uncharged = sum(
            event.data.get("error") == "connection" and not event.data["tokens"] for event in events
        )
        cut = sorted(
            (call for call in calls if call.tokens and call not in self._replies),
            key=lambda call: -call.tokens,
        )
        blips = cut[:uncharged]
        calls = [call for call in calls if call not in blips]

        billed = sum(call.tokens for call in calls)
        is_over_cap = self._passes_cap(run_id, [*calls, *blips])

        account = self._fleet.balances(run_id).get("tokens")
        is_balanced = account and not account.reserved and account.committed == result.usage.tokens
        covers_bill = is_balanced and account.committed >= billed
        return {
            "over_cap": is_over_cap,
            "unbalanced": bool(billed) and not covers_bill,
            "blips": len(blips),
        }

    def _passes_cap(self, run_id, calls):
        cap = self._kinds[kind_of(run_id)].cap
        raised_at = self._cap_raised_at.get(run_id, float("inf"))
        billed_under_first_cap = sum(call.tokens for call in calls if call.received_at < raised_at)
        return cap is not None and (
            billed_under_first_cap > cap or sum(call.tokens for call in calls) > 2 * cap
        )


def _stored_for(archived, tree):
    """The text of the tree's journals. A large record lies among the root's blobs, maybe in pieces."""
    packed = archived.packed
    records = [record.encode() for each in tree for _, record in packed.rows(each, "journal")]
    digests = {name.rstrip("+") for name, _ in packed.contents(BLOBS)}
    return b"\n".join([*records, *joined(digests, packed.blobs).values()]).decode(errors="replace")
