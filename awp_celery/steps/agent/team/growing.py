"""`workflow.add_nodes` and `workflow.start`."""

from awp_celery.engine.graph.shape import state_names
from awp_celery.json_object import Json
from awp_celery.runlog.privacy import Privacy
from awp_celery.steps.agent.team.batches import checked_batch, outside_dependencies
from awp_celery.steps.agent.team.spawning import Spawner
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call


def add_nodes(spawner: Spawner, call: Call, arguments: Json) -> Json:
    attempt = spawner.attempt
    workflow = spawner.attempt.workflow
    if workflow.loop or not arguments["nodes"]:
        why = "No graph is active: use workflow.start." if workflow.loop else "The batch is empty."
        return {"added": [], "note": why}
    taken = {*workflow.nodes, *state_names(workflow).values(), *attempt.run.state}
    nodes = checked_batch(attempt, arguments["nodes"], taken)
    batch: Json = {"nodes": nodes, "lent": spawner.lend(nodes)}
    needs = outside_dependencies(nodes, workflow.nodes)
    answer = attempt.store.add_nodes(attempt.run, batch, needs)
    if "taken" in answer:
        raise ToolError(409, f"Nothing was added: the id {answer['taken']} is taken. Choose another.")
    if "unknown" in answer:
        raise ToolError(400, f"Nothing was added: there is no node {answer['unknown']} to depend on.")
    headroom = {
        **answer["headroom"],
        "slots": attempt.run.growth.get("max_concurrent"),
        "tokens": attempt.store.free_budget().get("tokens"),
        "depth": max(0, attempt.run.growth["max_depth"] - batch["lent"]["depth"]),
    }
    if "full" in answer:
        message = f"Nothing was added: there is room for {headroom['nodes']} more nodes."
        raise ToolError(429, message, {"headroom": headroom})
    over = answer.get("over")
    note = over and f"{answer['added'] - answer['admitted']} of them will fail: they are past {over}."
    return {"added": [node["id"] for node in nodes], "note": note, "headroom": headroom}


def start(spawner: Spawner, call: Call, arguments: Json) -> Json:
    if not spawner.attempt.workflow.loop or not arguments["nodes"]:
        return {"merged": True, **add_nodes(spawner, call, arguments)}
    nodes = checked_batch(spawner.attempt, arguments["nodes"], {"task"})
    if unknown := outside_dependencies(nodes, ()):
        raise ToolError(400, f"Nothing was started: there is no node {unknown[0]} to depend on.")
    child = spawner.join(call, spawner.spawn(call, nodes, {}, listens=False), None)
    assert child is not None
    outcomes = {name: step.outcome for name, step in child.steps.items() if step.outcome}
    completed = {name: each.output for name, each in outcomes.items() if each.ok}
    return {
        "merged": False,
        "completed": Privacy(child.private).hidden(completed),
        "failed": {name: each.message for name, each in outcomes.items() if not each.ok},
    }
