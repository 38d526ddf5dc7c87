"""A store whose scripts read the time from a key, so that tests move the clock and never wait."""

from itertools import count

from awp_celery.definition.files.bundle import Bundle
from awp_celery.runlog.events import Decision, Draft, Kind, RunSpec, StepSpec, to_json
from awp_celery.runlog.fold import Facts
from awp_celery.settings import Settings
from awp_celery.store.journal import Quote
from awp_celery.store.store import Store

RUN = "run-1"

# This goes before a script, which is otherwise unchanged. Each script takes a millisecond.
_CLOCK = """
local server = redis
local redis = setmetatable({call = function(command, ...)
  if command ~= 'TIME' then return server.call(command, ...) end
  local ms = 1900000000000 + server.call('INCR', 'test:clock')
  return {tostring(math.floor(ms / 1000)), tostring(ms % 1000 * 1000)}
end}, {__index = server})
"""


def clocked_store(settings, publish, around=lambda run_script: run_script()):
    """A store on the test's clock. `around` is handed every call of a script, to make as often as it likes."""
    store = Store(settings, publish, patient=False)
    scripts = store.connection._scripts
    scripts._constants = _CLOCK + scripts._constants
    run = scripts.run
    scripts.run = lambda name, argv: around(lambda: run(name, argv))
    return store


def pass_time(server, seconds):
    server.redis.incrby("test:clock", round(seconds * 1000))


def now_ms(server):
    return 1900000000000 + int(server.redis.get("test:clock"))


def snapshot(server):
    return {name: server.redis.dump(name) for name in server.redis.keys("awp:*")}


def roll_back(server, saved):
    """Put back a snapshot, as a failover to a replica that was behind does."""
    server.redis.delete(*server.redis.keys("awp:*"))
    for name, value in saved.items():
        server.redis.restore(name, 0, value)


def scheduling(step, kind="node"):
    return Draft(Kind.STEP_SCHEDULED, {"spec": to_json(StepSpec(step, kind, step, [0]))})


def quote(input_tokens=100, output_tokens=400, least_output=50, **prices):
    return Quote("model", input_tokens, output_tokens, least_output, **prices)


class Bench:
    """One run with no engine. The test decides, and plays the workers."""

    def __init__(self, server, run_id=RUN, **budget):
        self.server = server
        self.run_id = run_id
        self.settings = Settings(redis_url=server.url)
        self.published = []
        # How often each script is run, as it is after a lost reply.
        self.repeats = 1
        self.store = clocked_store(self.settings, self.published.extend, self._repeat)
        bundle = Bundle({"file": b"content"})
        self.store.bundles.put(bundle)
        self.spec = RunSpec("flow", bundle.digest, "task", "queue", budget=budget)
        self.store.log.create(self.run_id, self.spec)
        self._tokens = count()

    def events(self, kind=None):
        return [event for event in self.store.log.read(self.run_id).events if kind in (None, event.kind)]

    def append(self, *drafts, after=None, wake_at_ms=None):
        events = self.events()
        facts = Facts.created(self.run_id, events[0])
        facts.last = after or events[-1]
        return self.store.log.append(facts, Decision(drafts, wake_at_ms))

    def claim(self, step):
        return self.store.leases.claim(self.run_id, step, f"token-{next(self._tokens)}", "worker")

    def start(self, *steps):
        self.append(*map(scheduling, steps))
        return [self.claim(step) for step in steps]

    def begin(self, lease, call="call", **amounts):
        return self.store.journal.begin_call(lease, f"{lease.step}|{call}", quote(**amounts), 0)

    def finish(self, lease, spent, call="call", record=None):
        self.store.journal.finish_call(lease, f"{lease.step}|{call}", record or {"reply": call}, spent, {})

    def balance(self, resource="tokens"):
        found = self.store.ledger.balances(self.run_id)[resource]
        return found.free, found.reserved, found.committed

    def sweep_for(self, seconds):
        """Time passes with a reaper at work. Gives the runs it found due."""
        due = set(self.store.due.sweep().runs_to_advance)
        for _ in range(seconds):
            pass_time(self.server, 1)
            due.update(self.store.due.sweep().runs_to_advance)
        return due

    def sent(self):
        """The steps whose task messages have been published since this was last asked."""
        steps = [message.step for message in self.published]
        self.published.clear()
        return steps

    def _repeat(self, run_script):
        return [run_script() for _ in range(self.repeats)][-1]
