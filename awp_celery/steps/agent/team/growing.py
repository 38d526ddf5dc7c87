"""The tools `workflow.add_nodes` and `workflow.start`, with which an agent has a batch of nodes run."""

from awp_celery.engine.graph.shape import state_names
from awp_celery.json_object import Json
from awp_celery.runlog.added_nodes import Batch
from awp_celery.runlog.fold import Facts
from awp_celery.runlog.privacy import Privacy
from awp_celery.steps.agent.team.batches import TAKEN_IN_A_CHILD_RUN, checked_batch, outside_dependencies
from awp_celery.steps.agent.team.spawning import Spawner
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call


def add_nodes(spawner: Spawner, call: Call, arguments: Json) -> Json:
    """Add a batch to the running graph, whole or not at all, and say how much room the run has left."""
    attempt = spawner.attempt
    workflow = attempt.workflow
    if workflow.loop:
        return {"added": [], "note": "No graph is active: use workflow.start."}
    if not arguments["nodes"]:
        return {"added": [], "note": "The batch is empty."}

    # A node's result goes in the state under its id, so the id must be free there too.
    taken = {*workflow.nodes, *state_names(workflow).values(), *attempt.run.state}
    nodes = checked_batch(attempt, arguments["nodes"], taken)
    batch = Batch(nodes=nodes, lent=spawner.lend(nodes))
    added_earlier = outside_dependencies(nodes, workflow.nodes)
    answer = attempt.store.add_nodes(attempt.run, batch, added_earlier)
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
    note = None
    if over := answer.get("over"):
        refused = answer["added"] - answer["admitted"]
        note = f"{refused} of them will fail: they are past {over}."
    return {"added": [node["id"] for node in nodes], "note": note, "headroom": headroom}


def start(spawner: Spawner, call: Call, arguments: Json) -> Json:
    """In a graph, add the batch to it. In a delegation loop, run the batch as a child run and give its results."""
    if not spawner.attempt.workflow.loop or not arguments["nodes"]:
        return {"merged": True, **add_nodes(spawner, call, arguments)}
    nodes = checked_batch(spawner.attempt, arguments["nodes"], TAKEN_IN_A_CHILD_RUN)
    if unknown := outside_dependencies(nodes, ()):
        raise ToolError(400, f"Nothing was started: there is no node {unknown[0]} to depend on.")
    handle = spawner.spawn(call, nodes, listens=False)
    child = spawner.join(call, handle, timeout=None)
    assert child is not None
    return {"merged": False, **_results_of(child)}


def _results_of(child: Facts) -> Json:
    outcomes = {name: step.outcome for name, step in child.steps.items() if step.outcome}
    completed = {name: outcome.output for name, outcome in outcomes.items() if outcome.ok}
    failed = {name: outcome.message for name, outcome in outcomes.items() if not outcome.ok}
    return {"completed": Privacy(child.private).hidden(completed), "failed": failed}
