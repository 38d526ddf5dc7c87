"""Finds the guards that match no tool: approvals, denials, grants and limits. It also words the warning for each."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from awp_celery.definition.loading.guards import warning_about
from awp_celery.definition.syntax.problems import Problem
from awp_celery.definition.workflow import Guard, Workflow
from awp_celery.sized_cache import SizedCache
from awp_celery.tools.access import matches
from awp_celery.tools.custom import custom_tools
from awp_celery.tools.names import OUR_TOOLS
from awp_celery.tools.near_names import nearest, nearly_names

# AWP forbids this by default. It is no tool, and it always holds.
_ALWAYS_FORBIDDEN = "file.write_outside_workspace"
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True, slots=True)
class Unmatched:
    """A guard that matches neither our tools nor the workflow's. One that a worker has may still match it."""

    guard: Guard
    # The names of the custom tools in the workflows that the guard applies to.
    custom: frozenset[str]
    # Whether it is about tools that agents may write during the run.
    awaits_generated: bool

    @property
    def namespace(self) -> str:
        return self.guard.name.partition(".")[0]

    def matches_any(self, tools: Iterable[str]) -> bool:
        return _matches_any(self.guard, tools)

    @property
    def _is_limit_with_wildcard(self) -> bool:
        """Whether it can never match, because a limit is looked up by a tool's whole name."""
        return self.guard.kind == "limit" and bool(_WILDCARD.search(self.guard.name))

    def could_match_in(self, server: str) -> bool:
        """Whether it could match a tool of this MCP server, going by the server's name alone."""
        if self._is_limit_with_wildcard:
            return False
        name = self.guard.name
        prefix = f"{server}."
        if not _WILDCARD.search(name):
            return name.startswith(prefix)
        fixed_start = _WILDCARD.split(name)[0]
        return fixed_start.startswith(prefix) or prefix.startswith(fixed_start)

    @property
    def _subject(self) -> str:
        """How every warning about the guard names it. A run's log keeps warnings as text only."""
        return f"The {self.guard.kind} `{self.guard.name}`"

    def is_about(self, server: str) -> bool:
        """Whether the server's tools could match it, or show what it was meant to match."""
        return self.could_match_in(server) or nearly_names(f"{self.namespace}.*", f"{server}.*")

    def is_named_in(self, warnings: Iterable[str]) -> bool:
        """Whether one of these warnings is about this guard.

        Its remedy is not compared, since that depends on which tools were known.
        """
        place = f"{self.guard.file}:{self.guard.line}:"
        return any(warning.startswith(place) and self._subject in warning for warning in warnings)

    @property
    def is_plain_mistake(self) -> bool:
        """Whether the guard is clearly a mistake, whatever MCP servers and plug-ins a worker has."""
        name = self.guard.name
        if self._is_limit_with_wildcard:
            return True
        if _WILDCARD.search(self.namespace):
            return False
        is_known_namespace = any(tool.startswith(f"{self.namespace}.") for tool in OUR_TOOLS | self.custom)
        return is_known_namespace or "." not in name or nearest(name, self.custom) is not None

    def problem(self, installed: Collection[str], servers: Collection[str]) -> Problem | None:
        """The warning about this guard, or None if it matches a tool or yet may.

        `installed` are the names of a worker's tools. `servers` are the MCP servers whose tools are not among them.
        """
        if self.awaits_generated or self.matches_any(installed) or any(map(self.could_match_in, servers)):
            return None
        guard = self.guard
        message = f"{self._subject} matches no tool, so it does not act."
        meant = nearest(guard.name, {*OUR_TOOLS, *self.custom, *installed})
        if self._is_limit_with_wildcard:
            remedy = "A limit takes a tool's whole name, so write one for each tool."
        elif meant:
            remedy = f"Did you mean `{meant}`?"
            if guard.kind == "approval":
                message = f"{self._subject} matches no tool, so those that it nearly names need approval."
        elif server := nearest(f"{self.namespace}.*", [f"{name}.*" for name in servers]):
            remedy = f"Did you mean the MCP server `{server.removesuffix('.*')}`?"
        else:
            remedy = "Correct the name, or set up the MCP server or plug-in that has the tool."
        return warning_about(guard, message, remedy)


# By the bundle's digest. It does not hold on to the bundle, which may be large.
_found: SizedCache[str, tuple[Unmatched, ...]] = SizedCache(1024 * 1024)


def unmatched_guards(workflow: Workflow) -> tuple[Unmatched, ...]:
    """The guards that match neither our tools nor custom ones, in the submitted workflow and every subworkflow."""
    outermost = workflow.outermost or workflow
    return _found.get_or_make(
        outermost.bundle.digest, lambda: _unmatched_guards(outermost), lambda found: len(repr(found))
    )


def _unmatched_guards(outermost: Workflow) -> tuple[Unmatched, ...]:
    found = []
    for workflow in outermost.with_subworkflows():
        for guard in workflow.guards:
            if guard.names_a_field or _matches_any(guard, (*OUR_TOOLS, _ALWAYS_FORBIDDEN)):
                continue
            # Only an approval holds within subworkflows too.
            reached = list(workflow.with_subworkflows()) if guard.kind == "approval" else [workflow]
            custom = frozenset(name for each in reached for name in custom_tools(each))
            if not _matches_any(guard, custom):
                namespace = guard.name.partition(".")[0]
                awaits_generated = any(_generates_in(each, namespace) for each in reached)
                found.append(Unmatched(guard, custom, awaits_generated))
    return tuple(found)


def _matches_any(guard: Guard, tools: Iterable[str]) -> bool:
    if guard.kind == "limit":  # A limit is looked up by name, and is no pattern.
        return guard.name in tools
    return any(matches(tool, [guard.name]) for tool in tools)


def _generates_in(workflow: Workflow, namespace: str) -> bool:
    """Whether the workflow's agents may write tools in this namespace. A loop's may unless that is turned off."""
    config = workflow.manifest.dynamic_tools
    is_on = config.enabled or (workflow.has_loop and "enabled" not in config.model_fields_set)
    return is_on and any(space.name == namespace for space in config.allowed_namespaces)
