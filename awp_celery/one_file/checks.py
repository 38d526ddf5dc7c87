"""The mistakes in a recipe that its compiled files would hide, or would report in words that the user never wrote."""

import inspect
import math
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

from awp_celery.definition import expressions
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.problems import Problem, suggest
from awp_celery.errors import InvalidInput
from awp_celery.one_file.recipe import (
    Function,
    NodeRecipe,
    Origin,
    Recipe,
    Tool,
    hidden_decorator,
    latest,
    wraps,
)
from awp_celery.one_file.state_reads import Read, reads_of_condition, reads_of_path
from awp_celery.one_file.stubs import STEP_ARGUMENTS
from awp_celery.tools.signatures import SECRETS

# The options that count things.
_COUNTS = ("max_tokens", "max_loops", "max_workers")
_DOLLAR_UNIT = 1e-6


def check_recipe(recipe: Recipe) -> None:
    """Raise InvalidInput, with a line for each mistake."""
    faults = [(recipe.origin, fault) for fault in _workflow_faults(recipe)]
    for tool in recipe.tools.values():
        faults += [(tool.origin, fault) for fault in _tool_faults(tool)]
    for node in recipe.nodes.values():
        faults += [(node.origin, fault) for fault in _node_faults(node, recipe)]
    _raise_any(faults)
    upstream = upstream_of(recipe)
    for node in recipe.nodes.values():
        faults += [(node.origin, fault) for fault in _condition_faults(node, recipe, upstream[node.name])]
    _raise_any(faults)


def idle_approvals(recipe: Recipe) -> Iterator[Problem]:
    """A warning for each approval that holds nothing back, while other nodes run without waiting for it.

    An approval that comes after all the others is the sign-off of the whole run, and gets none.
    """
    upstream = upstream_of(recipe)
    for approval in recipe.nodes.values():
        if approval.kind != "approval" or any(approval.name in before for before in upstream.values()):
            continue
        others = [node for node in recipe.nodes.values() if node.kind != "approval"]
        unguarded = [node.name for node in others if node.name not in upstream[approval.name]]
        if unguarded:
            line = approval.origin.call
            yield Problem(
                "warning",
                Path(line.file).name,
                line.number,
                rule_names.IDLE_GUARD,
                f"Nothing comes after the approval {approval.name}, so {unguarded[0]} runs without it.",
                f"Put {approval.name} in the `after` of each node that must wait for it.",
            )


def parents_of(node: NodeRecipe, recipe: Recipe) -> list[str]:
    """The nodes that it follows: those of its `after`, and the one whose list it fans out over."""
    source = (node.for_each or "").removeprefix("state.").partition(".")[0]
    implied = [source] if source in recipe.nodes else []
    return list(dict.fromkeys([*node.after, *implied]))


def upstream_of(recipe: Recipe) -> dict[str, set[str]]:
    """By node, all the nodes that it follows, however indirectly."""
    parents = {name: parents_of(node, recipe) for name, node in recipe.nodes.items()}
    upstream: dict[str, set[str]] = {}
    try:
        for name in TopologicalSorter(parents).static_order():
            upstream[name] = set(parents[name]).union(*(upstream[parent] for parent in parents[name]))
    except CycleError as error:
        cycle = error.args[1]
        raise InvalidInput(
            f"{recipe.nodes[cycle[0]].origin.call}: These wait for each other, so none can start: "
            f"{' -> '.join(cycle)}. Remove one from an `after`."
        ) from None
    return upstream


def arguments_of(function: Function) -> list[str]:
    """Those of a step's possible arguments that the function names."""
    return [name for name in inspect.signature(function).parameters if name in STEP_ARGUMENTS]


def _raise_any(faults: list[tuple[Origin, str]]) -> None:
    if faults:
        raise InvalidInput("\n".join(f"{origin.call}: {fault}" for origin, fault in faults))


def _workflow_faults(recipe: Recipe) -> Iterator[str]:
    if not recipe.nodes:
        yield f"{recipe.name} has nothing to run. Add an agent or a step."
    own, last = recipe.origin.call, latest[recipe.name].origin.call
    if last.file == own.file and last.number != own.number:
        yield f"The workflow at {last} is also called {recipe.name}. Rename one of them."
    yield from _number_faults(max_tokens=recipe.max_tokens, max_cost_usd=recipe.max_cost_usd)


def _tool_faults(tool: Tool) -> Iterator[str]:
    yield from _number_faults(timeout=tool.timeout)
    yield from _decorator_faults(tool.name, tool.guarded or tool.function, "tool")
    if tool.secrets:
        parameters = inspect.signature(tool.function).parameters.values()
        if not any(each.name == SECRETS or each.kind is each.VAR_KEYWORD for each in parameters):
            yield f"{tool.name} has `secrets`, but no way to get them. Add the parameter `{SECRETS}: dict`."


def _decorator_faults(name: str, function: Function, kind: str) -> Iterator[str]:
    """A run calls the function that it was given, so a decorator above ours, such as an approval, would not act."""
    in_its_module = getattr(inspect.unwrap(function), "__globals__", {}).get(name)
    if wraps(in_its_module, function):
        yield hidden_decorator(name, kind)


def _node_faults(node: NodeRecipe, recipe: Recipe) -> Iterator[str]:
    if node.name == "item":
        yield "A node called `item` would be hidden by the items of a `for_each`. Rename it."
    for name in node.after:
        if name not in recipe.nodes:
            remedy = suggest(name, recipe.nodes, f"The nodes are: {', '.join(recipe.nodes)}.")
            yield f"{node.name} comes after `{name}`, which does not exist. {remedy}"
    for name in node.tools:
        if name not in recipe.tools and "." not in name and name != "*":
            remedy = suggest(name, recipe.tools, "Give a function, or a full name such as `web.search`.")
            yield f"There is no tool `{name}`. {remedy}"
        elif node.kind == "manager" and name in recipe.tools and recipe.tools[name].timeout:
            yield f"The `timeout` of {name} would not hold for a manager's delegates. Give them a tool without one."
    for option, model in {"model": node.model, "worker_model": node.worker_model}.items():
        if model is not None and not isinstance(model, str):
            yield f"`{option}` must be a model's name. To use another library's model, call it in a step."
    if node.retries is not None and (type(node.retries) is not int or node.retries < 0):
        yield f"`retries` must be a whole number from 0, and is {node.retries!r}."
    yield from _number_faults(timeout=node.timeout, max_loops=node.max_loops, max_workers=node.max_workers)
    if node.for_each:
        yield from _field_faults("for_each", reads_of_path(node.for_each), recipe)
    if node.function:
        yield from _decorator_faults(node.name, node.function, "step")
        yield from _parameter_faults(node, node.function)


def _field_faults(option: str, reads: list[Read], recipe: Recipe) -> Iterator[str]:
    """A misspelt field would read as None, and the run would take the wrong branch without a word."""
    for name, field in reads:
        known = _fields_of(recipe.nodes[name]) if name in recipe.nodes else None
        if field is not None and known is not None and field not in (*known, "error"):
            remedy = suggest(field, known, f"It has: {', '.join(known)}.")
            yield f"`{option}` reads `{field}`, which the result of {name} does not have. {remedy}"


def _fields_of(node: NodeRecipe) -> list[str] | None:
    """The fields of a node's result, or None if they cannot be known."""
    if node.for_each:
        return ["items", "_fan_out_count"]
    if node.kind != "agent":
        return None
    if node.output is None:
        return ["result"]
    from pydantic import PydanticUserError, TypeAdapter

    try:
        schema = TypeAdapter(node.output).json_schema(mode="serialization", by_alias=False)
    except PydanticUserError:
        return None  # That is reported when its schema is written.
    is_closed = "properties" in schema and not schema.get("additionalProperties")
    return list(schema["properties"]) if is_closed else None


def _number_faults(**options: float | None) -> Iterator[str]:
    for name, value in options.items():
        is_number = isinstance(value, int | float) and not isinstance(value, bool)
        if value is None:
            continue
        if not (is_number and _DOLLAR_UNIT <= value < math.inf):
            yield f"`{name}` must be a positive number, and is {value!r}."
        elif name in _COUNTS and value != int(value):
            yield f"`{name}` must be a whole number, and is {value!r}."


def _parameter_faults(node: NodeRecipe, function: Function) -> Iterator[str]:
    for name, parameter in inspect.signature(function).parameters.items():
        is_variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if name not in STEP_ARGUMENTS:
            if parameter.default is parameter.empty and not is_variadic:
                yield (
                    f"{node.name} takes `{name}`, but a step is given only `task`, `state` and `item`. "
                    "Read other nodes' results from `state`."
                )
        elif is_variadic or parameter.kind is parameter.POSITIONAL_ONLY:
            yield f"{node.name} is given `{name}` by keyword. Make it an ordinary parameter."
        elif name == "item" and not node.for_each:
            yield f"{node.name} takes `item`, but has no list to take it from. Add `for_each`."


def _condition_faults(node: NodeRecipe, recipe: Recipe, upstream: set[str]) -> Iterator[str]:
    """In AWP's files a condition that cannot be worked out only warns, and the node runs."""
    if node.when is None:
        return
    try:
        expressions.check(node.when)
    except expressions.ExpressionError as error:
        yield f'`when` cannot be worked out: {error}. Write it like "state.triage.score > 0.5".'
        return
    reads = reads_of_condition(node.when)
    yield from _field_faults("when", reads, recipe)
    # Any other entry may come from the run's `state`, so only one that looks like a node's result is doubted.
    for name in dict.fromkeys(read.entry for read in reads if read.field):
        if name not in recipe.nodes and (remedy := suggest(name, upstream, "")):
            yield (
                f"`when` reads the result of `{name}`, which is not a node. {remedy} "
                "If it is a key of the run's `state`, name it less like a node."
            )
    for name in dict.fromkeys(read.entry for read in reads):
        if name in recipe.nodes and name not in upstream:
            yield f"`when` reads the result of {name}, which may not have run by then. Add it to `after`."
