"""The warning for a node whose `queue` cannot act."""

from awp_celery.definition.syntax import rule_names
from tests.definition.support import load, warnings


def test_a_queue_on_a_node_that_no_worker_holds_is_warned_of():
    nodes = "[{id: a, queue: gpu}, {id: pause, type: wait, duration: 1, queue: gpu}]"
    (warning,) = warnings(load(f"orchestration: {{graph: {nodes}}}"), rule_names.NO_EFFECT)

    assert "`queue` has no effect" in warning.message
