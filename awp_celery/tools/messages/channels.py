"""What a workflow's `communication` section allows. Pure. A channel that is not declared allows anything."""

import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from awp_celery.definition.models.communication import Channel
from awp_celery.definition.workflow import Workflow
from awp_celery.store.inboxes import Address, Audience, Broadcast, Followers
from awp_celery.tools.errors import ToolError
from awp_celery.tools.schemas import breaches

EVERYONE = "*"


class ChannelRules:
    """One channel, as it applies to one agent."""

    def __init__(self, workflow: Workflow, agent: Address, name: str, kind_if_undeclared: str = "") -> None:
        declared = [each for each in workflow.manifest.communication.channels if each.name == name]
        self._workflow = workflow
        self._agent = agent
        self._declared = bool(declared)
        self._channel = declared[0] if declared else Channel(name=name)
        self.name = name
        self.kind = declared[0].type if declared else kind_if_undeclared

    def check_topic(self) -> None:
        if self.kind != "topic":
            raise ToolError(
                400, f"{self.name} is a {self.kind} channel, not a topic. Use agent.send_message."
            )

    def check_subscriber(self, agent: str) -> None:
        self._check_listed(agent, self._channel.acl.subscribers, "subscribers")

    def audience(self, recipient: Address | None) -> Audience:
        """Who gets what the agent sends to `recipient`, or with None, to everyone."""
        self._check_listed(self._agent.agent, self._channel.acl.publishers, "publishers")
        if recipient:
            self.check_subscriber(recipient.agent)
        subscribers = self._channel.acl.subscribers
        if self.kind == "topic" and not recipient:
            return Followers(self._others(subscribers) if self._declared else ())
        if self.kind == "broadcast" and recipient and recipient.run != self._agent.run:
            return recipient  # a broadcast stays in its run
        if self.kind == "broadcast" or not (self.kind or recipient):
            return Broadcast(None if EVERYONE in subscribers else self._others(subscribers))
        if not recipient:
            raise ToolError(400, f"{self.name} is a {self.kind} channel, so `to` must name one agent.")
        return recipient

    def fitted(self, content: Any) -> Any:
        """The content as the channel's schema wants it."""
        schema = self._channel.message_schema
        if not isinstance(schema, dict) or not (problem := breaches(schema, content)):
            return content
        if isinstance(content, str):  # models often send an object as its JSON text
            with suppress(ValueError, RecursionError):
                parsed = json.loads(content)
                json.dumps(parsed, allow_nan=False)
                if not (problem := breaches(schema, parsed)):
                    return parsed
        raise ToolError(400, f"The content does not fit the schema of {self.name}: {problem}")

    def _check_listed(self, agent: str, listed: Sequence[str], role: str) -> None:
        if EVERYONE not in listed and not self._is_named(agent, listed):
            names = ", ".join(listed) or "nobody"
            raise ToolError(403, f"{agent} is not among the {role} of {self.name}, which are: {names}.")

    def _is_named(self, agent: str, listed: Sequence[str]) -> bool:
        workflow = self._workflow
        file = workflow.manager if workflow.loop and agent == "manager" else workflow.agents.get(agent)
        return agent in listed or (file is not None and file.id in listed)

    def _others(self, listed: Sequence[str]) -> list[Address]:
        names = [
            name
            for name in declared_agents(self._workflow)
            if EVERYONE in listed or self._is_named(name, listed)
        ]
        others = {*names, *listed} - {EVERYONE, self._agent.agent}
        return [Address(self._agent.run, name) for name in sorted(others)]


def declared_agents(workflow: Workflow) -> list[str]:
    if workflow.loop:
        return ["manager"]
    return [
        name
        for name, node in workflow.nodes.items()
        if name not in workflow.inner and node.type not in ("wait", "reduce")
    ]


def most_content_bytes(workflow: Workflow) -> int:
    bus = workflow.manifest.communication.bus
    only_in_kb = bus.model_fields_set & {"max_message_size", "max_message_size_kb"} == {"max_message_size_kb"}
    return bus.max_message_size_kb * 1024 if only_in_kb else bus.max_message_size
