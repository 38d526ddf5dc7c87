"""What a workflow's `communication` section allows. This module is pure.

A channel that is not declared allows anything.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from awp_celery.definition.models.communication import Channel
from awp_celery.definition.workflow import Workflow
from awp_celery.runlog import kinds
from awp_celery.store.inboxes import AgentAddress, Audience, Broadcast, Followers
from awp_celery.tools.errors import ToolError
from awp_celery.tools.schemas import breaches
from awp_celery.tools.slips import parse_json

EVERYONE = "*"
_MANAGER = "manager"


class ChannelRules:
    """The rules of one channel, as they apply to one agent. A check that fails raises ToolError."""

    def __init__(
        self, workflow: Workflow, agent: AgentAddress, name: str, kind_if_undeclared: str = ""
    ) -> None:
        channels = workflow.manifest.communication.channels
        declared = next((channel for channel in channels if channel.name == name), None)
        self._workflow = workflow
        self._agent = agent
        self._is_declared = declared is not None
        self._channel = declared or Channel(name=name)
        self.name = name
        # The channel's `type`. It is empty for an undeclared channel that is not used as a topic.
        self.kind = declared.type if declared else kind_if_undeclared

    def check_topic(self) -> None:
        if self.kind != "topic":
            raise ToolError(
                400, f"{self.name} is a {self.kind} channel, not a topic. Use agent.send_message."
            )

    def check_subscriber(self, agent: str) -> None:
        self._check_listed(agent, self._channel.acl.subscribers, "subscribers")

    def audience(self, recipient: AgentAddress | None) -> Audience:
        """The agents that receive a message to `recipient`. With no recipient, it goes to the whole channel."""
        self._check_listed(self._agent.agent, self._channel.acl.publishers, "publishers")
        if recipient:
            self.check_subscriber(recipient.agent)
            # A broadcast channel reaches all of its subscribers whoever is named, but it stays in its run.
            if self.kind == "broadcast" and recipient.run == self._agent.run:
                return self._broadcast()
            return recipient
        if self.kind == "topic":
            standing = self._other_subscribers() if self._is_declared else ()
            return Followers(standing)
        if self.kind == "broadcast" or not self.kind:
            return self._broadcast()
        raise ToolError(400, f"{self.name} is a {self.kind} channel, so `to` must name one agent.")

    def fitted(self, content: Any) -> Any:
        """The content, if it fits the channel's schema. Text that does not is tried as JSON before it is refused."""
        schema = self._channel.message_schema
        if not isinstance(schema, dict):
            return content
        problem = breaches(schema, content)
        if not problem:
            return content
        if isinstance(content, str):  # Models often send an object as its JSON text.
            with suppress(ValueError, RecursionError):
                parsed = parse_json(content)
                problem = breaches(schema, parsed)
                if not problem:
                    return parsed
        raise ToolError(400, f"The content does not fit the schema of {self.name}: {problem}")

    def _broadcast(self) -> Broadcast:
        if EVERYONE in self._channel.acl.subscribers:
            return Broadcast()
        return Broadcast(only=self._other_subscribers())

    def _other_subscribers(self) -> list[AgentAddress]:
        """The subscribers in the agent's own run, less the agent itself."""
        listed = self._channel.acl.subscribers
        names = {name for name in declared_agents(self._workflow) if self._is_listed(name, listed)}
        others = {*names, *listed} - {EVERYONE, self._agent.agent}
        return [AgentAddress(self._agent.run, name) for name in sorted(others)]

    def _check_listed(self, agent: str, listed: Sequence[str], role: str) -> None:
        if not self._is_listed(agent, listed):
            names = ", ".join(listed) or "nobody"
            raise ToolError(403, f"{agent} is not among the {role} of {self.name}, which are: {names}.")

    def _is_listed(self, agent: str, listed: Sequence[str]) -> bool:
        """Whether an access list has everyone, the agent's name in the run, or the id in its agent file."""
        if EVERYONE in listed or agent in listed:
            return True
        workflow = self._workflow
        is_manager = workflow.loop is not None and agent == _MANAGER
        file = workflow.manager if is_manager else workflow.agents.get(agent)
        return file is not None and file.id in listed


def declared_agents(workflow: Workflow) -> list[str]:
    """The agents that can be sent a message and are known before the run: a loop's manager, or a graph's nodes."""
    if workflow.loop:
        return [_MANAGER]
    return [
        name
        for name, node in workflow.nodes.items()
        if name not in workflow.inner and node.type not in kinds.BY_NODE_TYPE
    ]


def most_content_bytes(workflow: Workflow) -> int:
    """The size limit on a message's content. If the author wrote it both in bytes and in kB, the bytes win."""
    bus = workflow.manifest.communication.bus
    written = bus.model_fields_set
    if "max_message_size_kb" in written and "max_message_size" not in written:
        return bus.max_message_size_kb * 1024
    return bus.max_message_size
