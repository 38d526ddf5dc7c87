import re
from dataclasses import replace

import pytest

from awp_celery.definition.models.memory import Memory
from awp_celery.definition.syntax import rule_names
from awp_celery.store.leases import LeaseGone
from awp_celery.tools.memory.automatic import injected_memory, log_result, may_inject
from tests.store.support import Bench, pass_time
from tests.support.tool_bench import ToolBench, workflow_of

TODAY = "2030-03-17"  # by the test store's clock
DAY_SECONDS = 86_400
SEED = {"workspace/MEMORY.md": "Seeded fact\n", "workspace/memory/2020-01-01.md": "Old fact"}


@pytest.fixture
def bench_for(server):
    run = Bench(server)
    (lease,) = run.start("a")

    def build(memory=None, *, limits=None, **options):
        workflow = workflow_of(manifest=None if memory is None else {"memory": memory}, **options)
        return ToolBench(workflow, store=run.store, lease=lease, limits=limits or {})

    return build


def test_memory_follows_its_seed_and_belongs_to_the_workflow_name(bench_for):
    bench = bench_for(files=SEED)
    bench.call("memory.write", content="New FACT é", target="long_term")
    assert bench.call("memory.write", content="Daily fact") == {
        "target": "daily",
        "path": f"workspace/memory/{TODAY}.md",
        "date": TODAY,
    }
    assert bench.call("memory.read")["content"] == "Seeded fact\n\nNew FACT é\n\n"
    assert re.fullmatch(
        r"### 17:46:\d\d\nDaily fact\n\n", bench.call("memory.read", target="daily")["content"]
    )
    assert bench.call("memory.read", target="dates") == {"dates": [TODAY, "2020-01-01"]}
    assert bench.call("memory.read", target="daily", date="2020-01-01")["content"] == "Old fact"
    assert not bench.call("memory.read", target="daily", date="2021-01-01")["exists"]
    assert bench.error("memory.read", target="daily", date="../MEMORY").status == 400
    found = bench.call("memory.search", query="fact", max_results=2)
    assert (found["total"], found["results"][1:]) == (
        4,
        [{"source": "MEMORY.md", "line": 3, "text": "New FACT é"}],
    )

    assert bench_for().call("memory.read")["content"] == "New FACT é\n\n"
    other = bench_for()
    other.scope.workflow = replace(other.scope.workflow, name="other")
    assert other.call("memory.read") == {"exists": False, "content": ""}


def test_a_repeated_write_is_answered_as_the_first(bench_for, server):
    bench = bench_for()
    first = bench.call("memory.write", content="once", call_id="same")
    pass_time(server, DAY_SECONDS)
    assert bench.call("memory.write", content="once", call_id="same") == first
    assert bench.call("memory.search", query="once")["total"] == 1


def test_a_lost_lease_writes_nothing(bench_for, server):
    bench = bench_for()
    bench.change_lease(token="stale")
    with pytest.raises(LeaseGone):
        bench.call("memory.write", content="late")
    assert not server.redis.keys("awp:memory*")


def test_logs_end_with_their_retention(bench_for, server):
    bench = bench_for({"daily_log": {"retention_days": 2}})
    bench.call("memory.write", content="first")
    assert all(server.redis.ttl(name) > 0 for name in server.redis.keys("awp:memory*"))
    pass_time(server, 2 * DAY_SECONDS)
    assert bench.call("memory.read", target="dates")["dates"] == [TODAY]
    pass_time(server, DAY_SECONDS)
    assert not bench.call("memory.read", target="daily", date=TODAY)["exists"]
    bench.call("memory.write", content="second")
    assert len(server.redis.keys("awp:memory:*")) == 1


def test_a_retention_of_zero_keeps_all(bench_for, server):
    bench = bench_for({"daily_log": {"retention_days": 0}})
    bench.call("memory.write", content="first")
    pass_time(server, 1000 * DAY_SECONDS)
    bench.call("memory.write", content="second")
    assert bench.call("memory.search", query="first")["total"] == 1


def test_curating_copies_recent_lines_once(bench_for):
    bench = bench_for(files=SEED)
    bench.call("memory.write", content="Worth keeping")
    assert [bench.call("memory.curate", call_id=each)["curated"] for each in "aab"] == [1, 1, 0]
    assert bench.call("memory.read")["content"] == f"Seeded fact\n\n- {TODAY}: Worth keeping\n\n"


def test_disabled_tiers_are_refused(bench_for):
    bench = bench_for({"long_term": {"enabled": False}}, files=SEED)
    assert bench.error("memory.read").status == 403
    assert bench.error("memory.write", content="x", target="long_term").status == 403
    assert bench.error("memory.curate").status == 403
    assert [each["text"] for each in bench.call("memory.search", query="fact")["results"]] == ["Old fact"]
    assert (
        bench_for(agents={"a": {"memory": {"enabled": False}}}).error("memory.write", content="x").status
        == 403
    )
    assert bench_for({"search_enabled": False}).error("memory.search", query="x").status == 403


def test_full_memory_refuses_a_write_and_warns_of_a_result(bench_for):
    bench = bench_for({"enabled": True}, limits={"blob_bytes": 20})
    assert "limits.blob_bytes" in bench.error("memory.write", content="x" * 30).message
    log_result(bench.scope, {"confidence": 1})
    assert "not logged" in bench.warnings[0]


def test_secrets_are_not_remembered(bench_for):
    bench = bench_for({"enabled": True})
    bench.scope.secrets.mask(["hunter2-hunter2"])
    bench.call("memory.write", content="it is hunter2-hunter2")
    log_result(bench.scope, {"note": "x" * 190 + "hunter2-hunter2"})
    assert "hunter2" not in bench.call("memory.read", target="daily")["content"]


def test_a_result_is_logged_once_for_each_generation(bench_for):
    bench, result = bench_for({"enabled": True}), {"confidence": 0.9, "text": "y" * 300, "items": [1]}
    for generation in (0, 0, 1):
        bench.change_lease(generation=generation)
        log_result(bench.scope, result)
    entry = f"a finished with confidence 0.9\n- text: {'y' * 200}\n- items: [1]\n"
    assert bench.call("memory.read", target="daily")["content"].count(entry) == 2


@pytest.mark.parametrize("memory", [None, {"enabled": False}, {"daily_log": {"auto_write": False}}])
def test_a_result_is_logged_only_when_asked(bench_for, server, memory):
    log_result(bench_for(memory).scope, {"confidence": 0.9})
    assert not server.redis.keys("awp:memory*")


def test_injection_is_cut_at_four_characters_a_token(bench_for):
    bench = bench_for({"long_term": {"max_tokens": 3}})
    bench.call("memory.write", content="漢" * 100, target="long_term")
    assert injected_memory(bench.scope, Memory()) == "漢" * 12
    assert injected_memory(bench.scope, Memory(long_term={"max_tokens": 5})) == "漢" * 20
    assert injected_memory(bench.scope, Memory(long_term={"inject": False})) == ""


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, False),
        ({"files": SEED}, True),
        ({"manifest": {"memory": {"enabled": True}}}, True),
        ({"agents": {"a": {"capabilities": {"tools": {"enabled": True}}}}}, True),
        ({"files": SEED, "manifest": {"memory": {"enabled": False}}}, False),
    ],
)
def test_whether_there_can_be_memory_to_inject(options, expected):
    assert may_inject(workflow_of(**options), Memory()) is expected


def test_only_keys_without_effect_warn():
    memory = {"long_term": {"type": "file", "max_tokens": 9}, "semantic": {"enabled": True}}
    (warning,) = [
        each
        for each in workflow_of(manifest={"memory": memory}).warnings
        if each.rule == rule_names.NO_EFFECT
    ]
    assert warning.message.startswith("`memory.semantic` has no effect")
