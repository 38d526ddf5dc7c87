"""Ended runs to archive, and a mover that a test drives by hand."""

from dataclasses import asdict

from awp_celery.settings import load_settings
from awp_celery.store.archive.moving import Mover
from awp_celery.store.keys import key
from awp_celery.store.store import Store
from tests.faults.support import agent
from tests.fixtures.dump import dump
from tests.support.folders import OK, graph_files
from tests.support.trees import family, lead, led_by, tree


def mover_for(url, **changes):
    """A mover as a worker has it, with this process's settings but for `changes`."""
    settings = load_settings().with_redis(url).model_copy(update={"archive_after_seconds": 0, **changes})
    return Mover(Store(settings, lambda messages: None, patient=False).connection, settings)


def move_all(mover):
    """Gives the ids of the runs that have moved."""
    moved = []
    while moves := mover.take(16)[0]:
        moved += [move.root for move in moves if mover.move(move)]
    return moved


def let_time_pass(redis):
    """Make all that the archive holds or has put off due, as the time of a few leases does."""
    for name in ("archive_holds", "archive_writing", "archive_strays", "archive_leftovers"):
        for member in redis.zrange(key(name), 0, -1):
            redis.zadd(key(name), {member: 0}, xx=True)


def delete_strays(mover, redis):
    for _ in range(2):  # An object whose writer has died first becomes a stray.
        let_time_pass(redis)
        mover.delete_strays()


def objects(folder, kind):
    return sorted((folder / kind).glob("*/*.zip"))


def keys_of(redis, run_id):
    """The keys of a run's tree, but for the field that a mover has added."""
    stored = dump(redis, f"awp:*:{run_id}*")
    stored.get(key("run", run_id), {"hash": {}})["hash"].pop("moving_to", None)
    return stored


def ended_tree(fleet, run_id="tree"):
    """A run with a child and a grandchild, whose results are large enough to be blobs."""
    large = {**OK, "answer": "".join(f"line {number} é\n" for number in range(600))}
    fleet.model.script = led_by(large, root=lead("left"), left=lead("below"), below=_plain_worker())
    handle = fleet.submit(tree(max_depth=4), run_id=run_id)
    assert handle.result(120).status == "complete"
    return [status.run_id for status in family(fleet, handle)]


def _plain_worker():
    return {"decision": "delegate", "delegations": [{"worker_id": "hand", "instructions": "Write much."}]}


def ended_graph(fleet, run_id, *, answer_bytes=0, **options):
    """With `answer_bytes`, its second node is code that returns so much."""
    returns = f"return {{'two': {{'answer': os.urandom({answer_bytes // 2}).hex(), 'confidence': 1}}}}"
    code = {"two": agent(returns)} if answer_bytes else None
    fleet.model.script = OK
    handle = fleet.submit(graph_files({"one": [], "two": ["one"]}, code=code), run_id=run_id, **options)
    result = handle.result(120)
    assert result.status == "complete", result.message
    return handle


def all_that_is_read(client, run_id):
    handle = client.get(run_id)
    store = client._link.store
    return {
        "status": asdict(handle.status()),
        "result": handle.result(1).state,
        "events": list(handle.events(follow=True)),
        "trace": list(handle.trace()),
        "live": list(handle.stream()),
        "dead letters": handle.dead_letters(),
        "owner": store.listing.owner(run_id),
        "balances": store.ledger.balances(run_id),
        "cancel": handle.cancel().status,
    }
