"""Inboxes, with scripts run twice as after a lost reply."""

import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from awp_celery.runlog.events import Outcome
from awp_celery.store.inboxes import AgentAddress, Broadcast, Followers, Letter
from awp_celery.store.leases import LeaseGone
from awp_celery.store.wakeups import Wait
from tests.store.support import RUN, Bench, pass_time

PLENTY = 10**9


@pytest.fixture
def bench(server):
    return Bench(server)


def mailboxes(bench, *names, page_bytes=100_000):
    boxes = [bench.store.inboxes.of(lease, lease.step, page_bytes) for lease in bench.start(*names)]
    bench.repeats = 2
    return boxes


def send(sender, audience, content, channel="direct", most_bytes=PLENTY):
    letter = Letter(f"{sender.address.agent}-{content}", sender.address, "to", channel, "event", content)
    return sender.send(letter, audience, most_bytes)


def unacked(mailbox):
    return [each.letter.content for each in mailbox.receive(100, "wakeup", 0).deliveries]


@pytest.mark.slow
def test_ten_thousand_messages_with_redelivery_arrive_once_each_and_in_order_per_sender(bench):
    reader, *senders = mailboxes(bench, "reader", "a", "b", "c", "d")
    bench.repeats = 1
    chance, arrived, redelivered = random.Random(1), {name: [] for name in "abcd"}, 0

    def send_all(sender):
        for number in range(2500):
            send(sender, reader.address, number)
            if number % 10 == 9:  # as a replay does, when the first may long have been acked
                send(sender, reader.address, number // 2)

    with ThreadPoolExecutor(4) as pool:
        sending = [pool.submit(send_all, sender) for sender in senders]
        while True:
            all_sent = all(each.done() for each in sending)
            letters = [each.letter for each in reader.receive(100, "wakeup", 0).deliveries]
            if all_sent and not letters:
                break
            done = letters[: chance.randint(0, 100)]
            redelivered += len(letters) - len(done)
            if done:
                reader.ack(f"ack-{done[0].id}", [letter.id for letter in done])
            for letter in done:
                arrived[letter.sender.agent].append(letter.content)

    assert [each.result() for each in sending] == [None] * 4
    assert arrived == {name: list(range(2500)) for name in "abcd"}
    assert redelivered


def test_the_third_nack_makes_a_dead_letter_for_good_in_that_inbox_alone(bench):
    a, b, c = mailboxes(bench, "a", "b", "c")
    send(a, Broadcast(), "bad")
    send(a, b.address, "good")

    for number, fate in enumerate(["returned", "returned", "dead"]):
        assert unacked(b) == ["bad", "good"]
        assert b.nack(f"nack-{number}", ["a-bad", "a-bad"], f"try {number}") == {"a-bad": fate}
    send(a, Broadcast(), "bad")

    assert (unacked(a), unacked(b), unacked(c)) == ([], ["good"], ["bad"])
    assert c.ack("ack", ["a-bad", "a-good", "none"]) == {
        "a-bad": "acked",
        "a-good": "absent",
        "none": "absent",
    }
    [(dead, recipient, reason)] = bench.store.inboxes.dead_letters(RUN)
    assert (dead.letter.content, dead.failures, recipient, reason) == ("bad", 3, b.address, "try 2")


def test_an_emit_reaches_those_who_follow_at_the_time_once(bench):
    a, b, c = mailboxes(bench, "a", "b", "c")
    b.follow("news", follows=True)
    assert send(a, Followers([b.address, c.address]), 1, "news") == 2
    c.follow("news", follows=False)
    assert send(a, Followers([c.address]), 2, "news") == 1
    c.follow("news", follows=True)
    send(a, Followers(), 2, "news")
    send(a, Followers(), 3, "other")

    assert (unacked(b), unacked(c)) == ([1, 2], [1])


def test_history_is_newest_first_filtered_and_cut_to_fit(bench):
    a, b, c = mailboxes(bench, "a", "b", "c", page_bytes=500)
    send(b, c.address, "first", "\ud800\0")
    for number in range(250):
        send(a, c.address, number)
    c.ack("ack", ["a-249"])

    page = c.history(50)
    assert [each.letter.content for each in page.deliveries] == [249, 248] and page.more
    for page in (c.history(1, channel="\ud800\0"), c.history(1, sender="b"), c.history(1, sender=b.address)):
        assert [each.letter.content for each in page.deliveries] == ["first"] and not page.more
    assert c.find("b-first") and not a.find("b-first")


def test_a_message_between_the_look_and_the_sleep_is_not_missed_and_the_deadline_stays(bench):
    [lease], (a,) = bench.start("b"), mailboxes(bench, "a")
    b = bench.store.inboxes.of(lease, "b", 1000)
    until_ms = b.receive(1, "wakeup", 5000).until_ms
    send(a, Broadcast([AgentAddress(RUN, "other")]), "not for b")

    assert "payload" in bench.store.wakeups.take(lease, "call", Wait("message", "", "wakeup"), 0)
    assert b.receive(1, "wakeup", 5000).until_ms == until_ms
    pass_time(bench.server, 5)
    assert b.receive(1, "wakeup", 5000).until_ms is None


def test_nothing_is_written_without_the_lease_or_past_the_limit(bench):
    [lease], (b,) = bench.start("a"), mailboxes(bench, "b")
    a = bench.store.inboxes.of(lease, "a", 1000)
    assert send(a, b.address, "x" * 200, most_bytes=300) is None
    bench.repeats = 1
    bench.store.leases.settle(lease, Outcome("complete"))

    for write in (lambda: send(a, b.address, 1), lambda: a.ack("c", []), lambda: a.follow("t", follows=True)):
        with pytest.raises(LeaseGone):
            write()
    assert unacked(b) == []
