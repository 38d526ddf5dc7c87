"""Reads a call to the scripted model: whose it is, and where in its conversation."""

import re

from tests.support.folders import asker, turn_of


def run_of(call):
    return re.search(r"chaos-\d+-[a-z_]+", call.text)[0]


def caller_of(call):
    """A name that no other step of the run has: a node's, a worker's, `turn-2` or `each/item-3`."""
    if asker(call) == "manager":
        return f"turn-{turn_of(call)}"
    item = re.search(r"### Context: fan_out_item\n```\n(item-\d+)", call.prompt)
    return f"{asker(call)}/{item[1]}" if item else asker(call)


def caller_in(spec):
    """The same name, from the spec of a step in the log."""
    if spec["kind"] == "manager":
        return spec["id"]
    if spec["id"].endswith("~fallback"):
        return "stand_in"
    item = spec.get("input", {}).get("state", {}).get("fan_out_item")
    return f"{spec['node']}/{item}" if item else spec["name"]


def marks(text):
    """Every reply carries a mark of its own."""
    return set(re.findall(r"reply#\d+#", text))


def replies_before(call):
    """The replies that the conversation has had. Two calls of one caller with the same are the same call."""
    return tuple(message["content"] for message in call.messages if message["role"] == "assistant")
