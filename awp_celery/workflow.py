"""`Workflow`: a workflow that is written in Python. `one_file` turns it into AWP's files.

Every job of such a workflow imports this, so it imports the client only to start a run.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar, cast, overload

from awp_celery.one_file.direct_calls import with_approval, with_record, without_record
from awp_celery.one_file.recipe import (
    Function,
    NodeRecipe,
    PythonWorkflow,
    Recipe,
    Tool,
    mistake,
    origin_here,
    refuse_while_reading,
)

if TYPE_CHECKING:
    from awp_celery.fleet.submit.inputs import Inputs
    from awp_celery.results import RunResult

F = TypeVar("F", bound=Function)


class Node:
    """An agent, an approval or a manager of a `Workflow`. Give it to another node's `after`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __repr__(self) -> str:
        return f"Node({self.name!r})"


# A node's name, a node, a step's function, or several of those.
After = str | Node | Function | Sequence[str | Node | Function]


class Workflow(PythonWorkflow):
    """A graph of agents and functions. Make it, and declare its parts, at the top level of a file.

    `max_tokens` and `max_cost_usd` cap each run. `env` names the environment variables that its code needs.

    Each node's result is a dict, under the node's name in the run's state. These options say when a node runs:

    - `after`: once these nodes have ended. It is skipped if one of them failed, or if all were skipped.
    - `when`: only if this expression is true, such as "state.triage.urgent".
    - `for_each`: once for each item of the list at this path, such as "plan.topics". Its result is {"items": [...]}.
    """

    def __init__(
        self,
        name: str,
        *,
        max_tokens: int | None = None,
        max_cost_usd: float | None = None,
        env: Sequence[str] = (),
    ) -> None:
        self._recipe = Recipe(_text(name, "A workflow's name"), max_tokens, max_cost_usd, _texts(env, "env"))

    @property
    def name(self) -> str:
        """The name under which it is deployed and listed."""
        return self._recipe.name

    def __repr__(self) -> str:
        return f"Workflow({self.name!r})"

    @overload
    def tool(self, function: F, /) -> F: ...

    @overload
    def tool(
        self,
        /,
        *,
        secrets: Sequence[str] = (),
        repeatable: bool = False,
        read_only: bool = False,
        approval: bool = False,
        timeout: float | None = None,
    ) -> Callable[[F], F]: ...

    def tool(
        self,
        function: Function | None = None,
        /,
        *,
        secrets: Sequence[str] = (),
        repeatable: bool = False,
        read_only: bool = False,
        approval: bool = False,
        timeout: float | None = None,
    ) -> Any:
        """Make a function a tool, described by its signature and docstring. Outside a run, a call of it is a plain
        call. In a run, a call that your own code makes is recorded as that of a `once` function is.

        It gets the `secrets` that it names in a parameter `_secrets`. A call that a crash cut short is made again
        only if it is `repeatable` or `read_only`. With `approval`, each call in a run waits for a person, whether an
        agent or your own code makes it. `timeout` is in seconds.
        """
        origin = origin_here()
        names = _texts(secrets, "secrets")

        def declare(function: F) -> F:
            name = _name_of(function)
            bare = without_record(function)
            guard = with_approval if approval else with_record
            guarded = guard(bare, repeatable=bool(repeatable or read_only))
            options = (bool(repeatable), bool(read_only), bool(approval), timeout)
            self._recipe.add_tool(Tool(name, origin, bare, names, *options, guarded))
            return cast(F, guarded or function)

        return declare if function is None else declare(function)

    @overload
    def step(self, function: F, /) -> F: ...

    @overload
    def step(
        self,
        /,
        *,
        after: After = (),
        when: str | None = None,
        for_each: str | None = None,
        timeout: float | None = None,
        retries: int | None = None,
    ) -> Callable[[F], F]: ...

    def step(
        self,
        function: Function | None = None,
        /,
        *,
        after: After = (),
        when: str | None = None,
        for_each: str | None = None,
        timeout: float | None = None,
        retries: int | None = None,
    ) -> Any:
        """Make a function, plain or async, a node of its own name. The function itself is unchanged.

        It is given those of `task`, `state` and, with `for_each`, `item` that it names. A dict, a Pydantic model or a
        dataclass that it returns is its result, and any other value becomes {"result": value}.

        After a crash or an exception it runs again from the top, and its model calls get their recorded answers.
        """
        origin = origin_here()
        parents = self._names_in(after)

        def declare(function: F) -> F:
            name = _name_of(function)
            self._add(NodeRecipe("step", name, origin, parents, when, for_each, timeout, retries, function))
            return function

        return declare if function is None else declare(function)

    def agent(
        self,
        name: str,
        prompt: str,
        *,
        output: type[Any] | None = None,
        tools: Sequence[str | Function] = (),
        model: str | None = None,
        after: After = (),
        when: str | None = None,
        for_each: str | None = None,
        timeout: float | None = None,
        retries: int | None = None,
    ) -> Node:
        """Add an agent, which is shown the task and the state, and may call `tools`.

        `output` is a Pydantic model, a dataclass or a TypedDict. An answer that it refuses is asked for again. Without
        one, the result is {"result": text}. A tool is a function, or the name of a built-in or MCP tool.
        """
        node = NodeRecipe(
            "agent",
            name,
            origin_here(),
            self._names_in(after),
            when,
            for_each,
            timeout,
            retries,
            prompt=_text(prompt, "The prompt"),
            output=output,
            tools=self._tool_names(tools),
            model=model,
        )
        return self._add(node)

    def approval(
        self, name: str, *, after: After = (), when: str | None = None, timeout: float | None = None
    ) -> Node:
        """Wait, without a worker, for the signal `name`. The nodes after it are skipped unless the signal approves.

        It approves if it carries nothing, True, or {"approved": True}. After `timeout` seconds the node fails.
        """
        parents = self._names_in(after)
        return self._add(NodeRecipe("approval", name, origin_here(), parents, when, timeout=timeout))

    def manager(
        self,
        name: str,
        prompt: str,
        *,
        tools: Sequence[str | Function] = (),
        model: str | None = None,
        worker_model: str | None = None,
        max_loops: int | None = None,
        max_workers: int | None = None,
        after: After = (),
        when: str | None = None,
        timeout: float | None = None,
    ) -> Node:
        """Add a manager, which delegates to agents of its own making until it has an answer.

        They can run Python in a sandbox and use the run's files, and it may grant them `tools`. `max_loops` caps its
        turns, and `max_workers` its delegates.
        """
        node = NodeRecipe(
            "manager",
            name,
            origin_here(),
            self._names_in(after),
            when,
            timeout=timeout,
            prompt=_text(prompt, "The prompt"),
            tools=self._tool_names(tools),
            model=model,
            worker_model=worker_model,
            max_loops=max_loops,
            max_workers=max_workers,
        )
        return self._add(node)

    def run(
        self,
        task: str,
        *,
        state: Mapping[str, Any] | None = None,
        inputs: "Inputs | None" = None,
        run_id: str | None = None,
        model: str | None = None,
    ) -> "RunResult":
        """Run it to its end, whatever its status is then. `Client.submit` does not wait, and has more options.

        It logs the run's warnings, and whatever holds the run up, such as an approval.

        With a `run_id`, calling this again after a crash goes on with the same run.
        """
        refuse_while_reading()
        from awp_celery.client import Client
        from awp_celery.notices import result_with_notices

        with Client() as client:
            handle = client.submit(self, task, state=state, inputs=inputs, run_id=run_id, model=model)
            return result_with_notices(handle)

    def _add(self, node: NodeRecipe) -> Node:
        _text(node.name, "A node's name")
        if node.when is not None and not isinstance(node.when, str):
            raise mistake('`when` is an expression in a string, such as "state.triage.urgent".')
        if node.for_each is not None and not isinstance(node.for_each, str):
            raise mistake('`for_each` is the path of a list in the state, such as "plan.topics".')
        self._recipe.add_node(node)
        return Node(node.name)

    def _names_in(self, after: After) -> tuple[str, ...]:
        steps = {id(node.function): node.name for node in self._recipe.nodes.values() if node.function}
        names = []
        for each in _listed(after):
            if isinstance(each, str):
                names.append(each)
            elif isinstance(each, Node):
                names.append(each.name)
            elif id(each) in steps:
                names.append(steps[id(each)])
            else:
                shown = getattr(each, "__name__", repr(each))
                raise mistake(
                    f"`after` has {shown}, which is not a step of {self.name}. Give a node or its name."
                )
        return tuple(names)

    def _tool_names(self, tools: Sequence[str | Function]) -> tuple[str, ...]:
        """The tools' names. A function that is not a tool yet becomes one."""
        names = []
        for each in _listed(tools):
            if isinstance(each, str):
                names.append(each)
                continue
            if isinstance(each, Node):
                raise mistake(
                    f"`tools` has the node {each.name}, and a node cannot be a tool. To use its result, name it in "
                    "`after`. A manager makes its own delegates, so describe those in its prompt."
                )
            name = _name_of(each)
            declared = self._recipe.tools.get(name)
            bare = without_record(each)
            if declared is None or bare not in (declared.function, declared.guarded):
                self._recipe.add_tool(Tool(name, origin_here(), bare, guarded=None if bare is each else each))
            names.append(name)
        return tuple(names)


def _listed(given: object) -> list[Any]:
    """The items of a list, or a single thing as a list of one."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [] if given is None else [given]


def _text(value: object, what: str) -> str:
    if not isinstance(value, str) or not value.strip():
        raise mistake(f"{what} must be a string that is not empty, and is {value!r}.")
    return value


def _texts(given: object, option: str) -> tuple[str, ...]:
    return tuple(_text(each, f"Each name in `{option}`") for each in _listed(given))


def _name_of(function: object) -> str:
    name = getattr(function, "__name__", None)
    if not callable(function) or not isinstance(name, str):
        raise mistake(
            f"{function!r} is not a function. Give one that is written with `def`, and options by keyword."
        )
    if not name.isidentifier():
        raise mistake("A lambda has no name by which a worker could find it. Write the function with `def`.")
    return name
