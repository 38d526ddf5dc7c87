"""Writes a checked recipe as AWP's files: the manifest, a folder for each node, and the stubs of its functions."""

import json
from collections.abc import Mapping
from typing import Any

import yaml

from awp_celery.definition import expressions
from awp_celery.definition.files.bundle import MANIFEST_NAMES
from awp_celery.definition.models.delegation import EnforcedPolicy
from awp_celery.errors import InvalidInput
from awp_celery.json_object import Json
from awp_celery.one_file.checks import arguments_of, parents_of, upstream_of
from awp_celery.one_file.recipe import NodeRecipe, Recipe, Tool
from awp_celery.one_file.sources import Sources
from awp_celery.tools.access import CODE_TOOL, matches
from awp_celery.tools.imported_function import ImportedFunction
from awp_celery.tools.names import OUR_TOOLS

_VERSION = "1.0.0"
# AWP wants every tool in a namespace.
_NAMESPACE = "flow"
_TOOL_STUBS = f"tools/{_NAMESPACE}.py"
_VALIDATOR_STUBS = "_output_validators"
_STUB_HEADER = (
    '"""Leads to the workflow\'s own code, under src/."""\n\nfrom awp_celery.one_file.stubs import Part\n'
)
# What a manager may always grant.
_DELEGATE_TOOLS = (CODE_TOOL, "file.read", "file.write", "file.list", "board.*", "digest.fetch")
_ONE_ITEM = "The task has been split into items. Work on this one alone:\n\n{{item}}"


def awp_files(recipe: Recipe, sources: Sources) -> dict[str, str]:
    """The text of each file by its path. The modules that the stubs import are added to `sources`."""
    files = {MANIFEST_NAMES[0]: _as_yaml(_manifest(recipe))}
    validators = []
    for node in recipe.nodes.values():
        if node.kind == "approval":
            continue
        folder = f"agents/{node.name}"
        files[f"{folder}/agent.awp.yaml"] = _as_yaml(_agent_file(node, recipe))
        if node.function:
            arguments = ", ".join(map(repr, arguments_of(node.function)))
            stub = f"Agent = {_part(node, recipe, sources)}.step({arguments})"
            files[f"{folder}/agent.py"] = f"{_STUB_HEADER}\n{stub}\n"
        else:
            files[f"{folder}/workflow/instructions/SYSTEM_PROMPT.md"] = f"{node.prompt.strip()}\n"
        if node.output is not None:
            schema = json.dumps(_output_schema(node), indent=2, ensure_ascii=False)
            files[f"{folder}/workflow/output_schema/output_schema.json"] = f"{schema}\n"
            validators.append(f"validate_{node.name} = {_part(node, recipe, sources)}.validate\n")
    if validators:
        files[f"{_VALIDATOR_STUBS}.py"] = f"{_STUB_HEADER}\n{''.join(validators)}"
    if recipe.tools:
        stubs = [_tool_stub(tool, recipe, sources) for tool in recipe.tools.values()]
        files[_TOOL_STUBS] = "\n\n".join([_STUB_HEADER, *stubs])
    return files


def _as_yaml(document: Json) -> str:
    # Going through JSON leaves only plain types, and no object twice, which YAML would write as an alias.
    return yaml.safe_dump(json.loads(json.dumps(document)), sort_keys=False, allow_unicode=True)


def _given(**keys: Any) -> Json:
    """The keys that have a value. To write a default would be to declare it."""
    return {key: value for key, value in keys.items() if value not in (None, [], {})}


# The manifest.


def _manifest(recipe: Recipe) -> Json:
    upstream = upstream_of(recipe)
    caps = _given(max_total_tokens=recipe.max_tokens, max_cost_usd=recipe.max_cost_usd)
    approved = [_full_name(tool.name, recipe) for tool in recipe.tools.values() if tool.approval]
    has_manager = any(node.kind == "manager" for node in recipe.nodes.values())
    return _given(
        awp=_VERSION,
        workflow=_given(
            name=recipe.name,
            version=_VERSION,
            description="Compiled from Python.",
            env=_given(required=[{"name": name} for name in recipe.env]),
        ),
        orchestration=_given(
            engine="dag",
            # In this mode a node that joins branches runs if any of them did.
            execution={"mode": "conditional", "scheduler": "ready_queue"},
            run_budget={**caps, "enabled_limits": list(caps)} if caps else None,
            graph=[_graph_node(node, recipe, upstream) for node in recipe.nodes.values()],
        ),
        custom_tools=_given(declarations=[_declaration(tool, recipe) for tool in recipe.tools.values()]),
        dynamic_tools={"enabled": False} if has_manager else None,
        security=_given(
            approval=_given(tools=approved), access_control=_access_control(recipe) if has_manager else None
        ),
    )


def _graph_node(node: NodeRecipe, recipe: Recipe, upstream: Mapping[str, set[str]]) -> Json:
    edges = _edges(node, recipe, upstream)
    written = _given(id=node.name, depends_on=edges, when=node.when, timeout=node.timeout)
    if node.kind == "approval":
        return written | {"type": "wait", "signal": node.name}
    if node.kind == "manager":
        return written | {"type": "delegation_loop", "config": _loop(node, recipe)}
    if node.for_each:
        written["fan_out"] = {"enabled": True, "source_field": node.for_each, "variable": "item"}
    if node.retries is not None:
        written["retry"] = node.retries or {"max_attempts": 1}  # A plain 0 would mean the default.
    return written | {"agent": node.name}


def _edges(node: NodeRecipe, recipe: Recipe, upstream: Mapping[str, set[str]]) -> list[Json]:
    """An edge from each parent, with the condition that no approval on the way there was refused.

    A refusal must also stop a node that joins the approval's branch with another. An edge from the approval itself
    would do that, but would make a node run whose own parents were all skipped.
    """
    parents = parents_of(node, recipe)
    edges = []
    for parent in parents:
        on_the_way = [parent, *sorted(upstream[parent].difference(parents))]
        approvals = [name for name in on_the_way if recipe.nodes[name].kind == "approval"]
        condition = " and ".join(f"({_approves(name, may_be_skipped=name != parent)})" for name in approvals)
        try:
            expressions.check(condition or "True")
        except expressions.ExpressionError:  # In a run, such a condition would count as true.
            raise InvalidInput(
                f"{node.origin.call}: {node.name} comes after {len(approvals)} approvals, which is more than one "
                "condition can hold. Use fewer, or shorter names."
            ) from None
        edges.append(_given(agent=parent, condition="success", when=condition or None))
    return edges


def _approves(name: str, *, may_be_skipped: bool) -> str:
    """The condition that a wait's signal was a yes. It can be worked out whatever the signal carried."""
    carried = f"state.get({name!r}, {{}})"
    yes = [f"state.get({name!r}) == {{}}", f"{carried}.get('approved', {carried}.value) is True"]
    if may_be_skipped:
        yes.append(f"{name!r} not in state")
    return " or ".join(yes)


def _loop(node: NodeRecipe, recipe: Recipe) -> Json:
    granted = _grantable(node, recipe)
    # Access control cannot tell one manager's delegates from another's, or from a node of the same name.
    of_others = [name for other in recipe.nodes.values() for name in _tools_of(other, recipe)]
    own = [_full_name(name, recipe) for name in recipe.tools]
    named = {*of_others, *(name for name in (*OUR_TOOLS, *own) if matches(name, of_others))}
    forbidden = [
        name
        for name in sorted({*named, *EnforcedPolicy().forbidden_tools})
        if not matches(name, granted) and not any(matches(each, [name]) for each in granted)
    ]
    return _given(
        manager=f"agents/{node.name}",
        models=_given(worker=node.worker_model),
        budget=_given(max_loops=node.max_loops, max_total_workers=node.max_workers),
        worker_policy={"enforced": {"forbidden_tools": forbidden}},
    )


def _access_control(recipe: Recipe) -> Json:
    """Keeps delegates to their managers' tools. Without it, a manager may grant any tool that a worker has."""
    nodes = recipe.nodes.values()
    of_managers = [name for node in nodes if node.kind == "manager" for name in _grantable(node, recipe)]
    rules = [{"agent": "*", "allowed_tools": list(dict.fromkeys(of_managers))}]
    for node in nodes:
        if node.kind == "agent" and node.tools:
            rules.append({"agent": node.name, "allowed_tools": _tools_of(node, recipe)})
    return {"enabled": True, "rules": rules}


def _grantable(manager: NodeRecipe, recipe: Recipe) -> list[str]:
    return [*_DELEGATE_TOOLS, *_tools_of(manager, recipe)]


# The agents.


def _agent_file(node: NodeRecipe, recipe: Recipe) -> Json:
    description = f"The {node.kind} {node.name} of {recipe.name}."
    prompt = {"user_template": _ONE_ITEM, "variables": {"item": "${state.item}"}}
    return _given(
        awp_agent=_VERSION,
        identity={"id": node.name, "role": node.name, "description": description},
        model=_given(name=node.model),
        prompt=prompt if node.kind == "agent" and node.for_each else None,
        output=_output(node),
        capabilities=_capabilities(node, recipe) if node.kind == "agent" and node.tools else None,
    )


def _output(node: NodeRecipe) -> Json | None:
    if node.kind == "manager":
        return None
    if node.kind == "step":
        return {"needs_confidence": False, "contract": {"type": "object", "properties": {}}}
    if node.output is None:
        return {"format": "text", "needs_confidence": False}
    return {"needs_confidence": False, "validator": f"{_VALIDATOR_STUBS}:validate_{node.name}"}


def _output_schema(node: NodeRecipe) -> Json:
    from pydantic import PydanticUserError, TypeAdapter

    remedy = "Give a Pydantic model, a dataclass or a TypedDict, or leave it out to get text."
    if not isinstance(node.output, type):
        raise InvalidInput(f"{node.origin.call}: `output` is {node.output!r}, which is not a class. {remedy}")
    try:
        schema = TypeAdapter(node.output).json_schema()
    except PydanticUserError as error:
        cause = error.message.partition(". ")[0].rstrip(".")
        raise InvalidInput(f"{node.origin.call}: `output` has no JSON Schema: {cause}. {remedy}") from None
    if "$ref" in schema:  # The class refers to itself. Providers want its fields at the top.
        schema = schema["$defs"][schema.pop("$ref").rpartition("/")[2]] | schema
    if schema.get("type") != "object":
        raise InvalidInput(
            f"{node.origin.call}: `output` is {node.output.__name__}, which has no fields. {remedy}"
        )
    return schema


def _capabilities(node: NodeRecipe, recipe: Recipe) -> Json:
    allowed = _tools_of(node, recipe)
    timeouts = {_full_name(name, recipe): tool.timeout for name, tool in recipe.tools.items() if tool.timeout}
    overrides = {name: {"timeout": seconds} for name, seconds in timeouts.items() if matches(name, allowed)}
    return {"tools": _given(enabled=True, allowed=allowed, overrides=overrides)}


# The tools and the stubs.


def _full_name(name: str, recipe: Recipe) -> str:
    return f"{_NAMESPACE}.{name}" if name in recipe.tools else name


def _tools_of(node: NodeRecipe, recipe: Recipe) -> list[str]:
    return [_full_name(name, recipe) for name in node.tools]


def _declaration(tool: Tool, recipe: Recipe) -> Json:
    try:
        description, parameters = ImportedFunction(tool.function).describe()
    except Exception as error:
        raise InvalidInput(
            f"{tool.origin.call}: The parameters of {tool.name} cannot be described to a model: {error}. "
            "Give them types that JSON can hold."
        ) from None
    return {
        "fqn": _full_name(tool.name, recipe),
        "file": _TOOL_STUBS,
        "description": description or tool.name,
        "parameters": parameters,
    }


def _tool_stub(tool: Tool, recipe: Recipe, sources: Sources) -> str:
    options = f"secrets={list(tool.secrets)!r}, repeatable={tool.repeatable}, read_only={tool.read_only}"
    decorator = f"@{_part(tool, recipe, sources)}.tool({_full_name(tool.name, recipe)!r}, {options})"
    return f"{decorator}\ndef tool_{tool.name}(): ...\n"


def _part(part: NodeRecipe | Tool, recipe: Recipe, sources: Sources) -> str:
    """The source of the expression by which a stub finds the part."""
    file = sources.file_declaring(part.name, part.origin, part.function)
    return f"Part({file!r}, {recipe.name!r}, {part.name!r})"
