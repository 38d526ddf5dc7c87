from tests.faults.support import graph
from tests.support.fleet import statuses, wait_for_event
from tests.support.folders import OK, agent_files, asker
from tests.support.tools import calling, with_tools


def test_a_kill_right_after_a_spawn_and_an_append_makes_no_second_of_either(own, hold):
    first = own.start()
    growing = [
        ("team.spawn", {"task": "Help.", "agent": "helper"}),
        ("workflow.add_nodes", {"nodes": [{"id": "extra", "task": "Add."}]}),
    ]
    lead = calling(growing, ("team.await_event", {}))
    gate = hold(
        own.model,
        lambda call: len(call.tool_results) == 2,
        lambda call: lead(call) if asker(call) == "lead" else OK,
    )
    handle = own.submit(
        graph({"lead": []}, agents={"lead": with_tools("team.*", "workflow.*")}, files=agent_files("helper"))
    )
    gate.wait_for()
    wait_for_event(handle, "step.settled", step="extra")
    wait_for_event(handle, "child.ended")
    first.kill()
    # As if it had died between each effect and its record, which is the harder case.
    journal = f"awp:journal:{handle.run_id}"
    for event in handle.events():
        if event.kind == "tool.called":
            own.server.redis.hdel(journal, event.data["call"])
            own.server.redis.hset(journal, f"{event.data['call']}?", "the dead attempt")
    gate.open()
    own.start()
    result = handle.result(60)

    assert statuses(result) == {"lead": "complete", "extra": "complete"}
    assert len(result.steps[0].child_runs) == 1
    assert own.askers() == {"lead": 4, "helper": 1, "extra": 1}
