"""Large values: stored once, in pieces, and carried in batches."""

import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from awp_celery.definition.files.bundle import Bundle
from awp_celery.errors import InvalidInput, StoreUnavailable
from awp_celery.runlog.events import Draft, Kind, Outcome
from awp_celery.store import clients, pieces
from awp_celery.store.blobs import BATCH_BYTES
from awp_celery.store.store import Store
from tests.store.support import RUN, Bench
from tests.support.slow_link import slow_link

MB = 1024 * 1024


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def setting(value):
    return Draft(Kind.STATE_SET, {"name": "x", "value": value})


def rejoined(name, fields):
    def stored(digest):
        depth = next(depth for depth in range(7) if digest + "+" * depth in fields)
        return pieces.Stored(depth, fields[digest + "+" * depth])

    return pieces.joined([name], lambda digests: {each: stored(each) for each in digests})[name]


def watch_scripts(bench, before=lambda name: None):
    """Gives a list that gets the bytes of each script call and of each reply."""
    scripts = bench.store.connection._scripts
    run, sizes = scripts.run, []

    def watched(name, argv):
        before(name)
        reply = run(name, argv)
        sizes.extend([sum(map(len, argv)), sum(map(len, reply[2]))])
        return reply

    scripts.run = watched
    return sizes


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.text(max_size=6), st.sampled_from([1, 300, 9000, 30_000])), max_size=5))
def test_pieces_join_to_what_was_cut(parts):
    text = json.dumps([part * times for part, times in parts]).encode()
    for fields in (pieces.fields_of_json("name", text), pieces.fields_of_file("name", text)):
        assert rejoined("name", fields) == text
        assert max(map(len, fields.values())) <= pieces.LARGEST_PIECE_BYTES


@pytest.mark.parametrize(
    "shared",
    [
        [f"{number} " + "y" * 20_000 for number in range(50)],
        [{"id": number, "name": f"document {number}"} for number in range(25_000)],
        list(range(150_000)),
        "\n".join(f"Line {number} of the contract." for number in range(35_000)),
    ],
    ids=["long texts", "small records", "numbers", "lines"],
)
def test_what_two_values_share_is_stored_once_whatever_comes_before_it(shared):
    def fields(own):
        value = f"{own}\n{shared}\n{own}" if isinstance(shared, str) else [own, "shared", shared, own]
        text = json.dumps(value).encode()
        cut = pieces.fields_of_json(own, text)
        assert rejoined(own, cut) == text
        return cut

    first, second = fields("one"), fields("quite another")
    added = sum(len(content) for name, content in second.items() if name not in first)
    assert added < sum(map(len, first.values())) / 20


def test_no_script_carries_much_of_a_large_input_state_or_result(server):
    bench = Bench(server)
    sizes = watch_scripts(bench)
    content, text = noise(3 * MB), noise(2 * MB, 1).hex()
    digest = pieces.digest_of(content)
    bench.store.log.create("large", bench.spec, {digest: content})
    bench.append(setting(text))
    [lease] = bench.start("a")
    bench.finish(lease, {}, record={"reply": text[1:]})
    bench.store.leases.settle(lease, Outcome("complete", output=text[2:]))

    assert bench.store.journal.blob("large", digest) == content
    assert bench.store.journal.of_generation(lease) == {"a|call": {"reply": text[1:]}}
    assert bench.events(Kind.STATE_SET)[0].data["value"] == text
    assert bench.events(Kind.STEP_SETTLED)[0].data["output"] == text[2:]
    assert max(sizes) < 1.1 * BATCH_BYTES
    assert (server.redis.keys("awp:upload:*"), server.redis.ttl("awp:blobs:large")) == ([], -1)


def test_a_large_value_that_redis_has_is_not_sent_again(server):
    bench, text = Bench(server), noise(MB).hex()
    [first, second] = bench.start("a", "b")
    bench.store.leases.settle(first, Outcome("complete", output=text))
    sizes = watch_scripts(bench)
    bench.store.leases.settle(second, Outcome("complete", output=text))
    assert sum(sizes) < 20_000


def test_pieces_that_a_failover_lost_are_sent_again(server):
    bench, text = Bench(server), noise(MB).hex()
    [lease] = bench.start("a")
    losses = [f"awp:blobs:{RUN}"]
    watch_scripts(bench, lambda name: name == "settle_step" and losses and server.redis.delete(losses.pop()))
    bench.store.leases.settle(lease, Outcome("complete", output=text))
    assert not losses
    assert [event.data["output"] for event in bench.events(Kind.STEP_SETTLED)] == [text]


def test_a_large_submit_is_safe_to_repeat_and_leaves_nothing_over(server):
    bench, content = Bench(server), noise(2 * MB)
    files = {pieces.digest_of(content): content}
    bench.repeats = 2
    assert [bench.store.log.create("large", bench.spec, files) for _ in range(2)] == [True, False]
    assert bench.store.journal.blob("large", *files) == content
    assert server.redis.keys("awp:upload:*") == []


def test_what_a_client_has_sent_expires_unless_it_finishes(server):
    bench, content = Bench(server), noise(2 * MB)
    bundle = Bundle({"one": content, "two": b"small"})
    lifetimes = []

    def look(name):
        if name in ("create_run", "keep_bundle"):
            lifetimes.extend(map(server.redis.ttl, server.redis.keys("awp:upload:*")))

    watch_scripts(bench, look)
    bench.store.bundles.put(bundle)
    bench.store.log.create("large", bench.spec, {pieces.digest_of(content): content})
    assert [0 < seconds <= 600 for seconds in lifetimes] == [True, True]
    assert server.redis.ttl(f"awp:bundle:{bundle.digest}") == -1


def test_a_bundle_of_which_a_part_was_lost_is_sent_again(server):
    bench = Bench(server)
    bundle = Bundle({f"file-{number}": b"content" for number in range(1500)})
    lost = []

    def lose_a_file(_):
        for upload in server.redis.keys("awp:upload:*"):
            lost.append(lost or server.redis.hdel(upload, "file-7"))

    watch_scripts(bench, lose_a_file)
    bench.store.bundles.put(bundle)
    assert (len(lost), bench.store.bundles.get(bundle.digest)) == (2, bundle)


def test_a_large_submit_does_not_take_the_last_of_the_room(server):
    bench, content = Bench(server), noise(20 * MB)
    server.redis.config_set("maxmemory", server.redis.info()["used_memory"] + 15 * MB)
    try:
        with pytest.raises(StoreUnavailable, match="full"):
            bench.store.log.create("large", bench.spec, {pieces.digest_of(content): content})
    finally:
        server.redis.config_set("maxmemory", 0)
    assert server.redis.keys("awp:upload:*") == server.redis.keys("awp:*:large") == []


def test_a_missing_piece_is_reported(server):
    bench, content = Bench(server), noise(MB)
    digest = pieces.digest_of(content)
    bench.store.log.create("large", bench.spec, {digest: content})
    server.redis.hdel("awp:blobs:large", pieces.digest_of(content[: pieces.LARGEST_PIECE_BYTES]))
    with pytest.raises(InvalidInput, match="no longer holds"):
        bench.store.journal.blob("large", digest)


@pytest.mark.slow
def test_a_bundle_and_an_input_cross_a_link_that_takes_longer_than_the_timeout(server, monkeypatch):
    bench, content = Bench(server), noise(20 * MB)
    bundle, digest = Bundle({"data.bin": content}), pieces.digest_of(content)
    monkeypatch.setattr(clients, "SOCKET_TIMEOUT_SECONDS", 1.5)
    with slow_link(server.redis, bytes_per_second=10 * MB) as url:
        store = Store(type(bench.settings)(redis_url=url), list, patient=False)
        store.bundles.put(bundle)
        store.log.create("large", bench.spec, {digest: content})
        assert store.bundles.get(bundle.digest) == bundle
        assert store.journal.blob("large", digest) == content
        store.close()
