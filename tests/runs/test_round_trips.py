"""Speed is measured by `make bench`. What can be counted is held here."""

from collections import Counter

from tests.support.fleet import Fleet
from tests.support.folders import graph_files


def test_a_step_takes_five_trips_to_redis(tmp_path):
    chain = {f"n{number}": [f"n{number - 1}"] if number else [] for number in range(40)}
    with Fleet(tmp_path) as fleet:
        fleet.add_workers(1, "--without-heartbeat")
        files = graph_files(chain, execution={"scheduler": "ready_queue"})
        fleet.run(files)  # loads the scripts and opens the connections
        with fleet.server.redis.monitor() as monitor:
            run_id = fleet.run(files, run_id="counted").run_id
            fleet.server.redis.echo("the end")
            seen = []
            while (entry := monitor.next_command())["command"] != "ECHO the end":
                seen.append(entry)

    sent = [entry for entry in seen if entry["client_type"] != "lua"]
    workers_own = {entry["client_port"] for entry in sent if "token" in entry["command"]}
    scripts = [
        entry
        for entry in sent
        if entry["client_port"] in workers_own and f'"run":"{run_id}"' in entry["command"]
    ]
    broker = Counter(
        entry["command"].split()[0]
        for entry in sent
        if "unacked" in entry["command"] or entry["command"].startswith("LPUSH")
    )

    # Claim, reserve, record, settle and append. Only the run's first task goes through the broker.
    assert len(scripts) <= 5 * len(chain) + 2
    assert (broker["LPUSH"], broker["ZADD"] + broker["HSET"] + broker["HDEL"]) == (1, 0)
