"""The names of our own tools, for checking a workflow without importing them. A test keeps the list true."""

_ACTIONS = {
    "agent": "list_messages send_message",
    "arithmetic": "add divide multiply subtract",
    "board": "post read",
    "code": "execute",
    "digest": "fetch",
    "driver": "ask report",
    "file": "list read write",
    "http": "request",
    "inbox": "ack nack receive",
    "memory": "curate read search write",
    "pip": "install",
    "repo": "fact",
    "shell": "execute",
    "team": "ask await_event cancel join spawn steer",
    "terminal": "execute",
    "tools": "create list remove",
    "topic": "emit follow unfollow",
    "trace": "read",
    "web": "search",
    "workflow": "add_nodes start",
}

OUR_TOOLS = frozenset(
    f"{namespace}.{action}" for namespace, listed in _ACTIONS.items() for action in listed.split()
)
