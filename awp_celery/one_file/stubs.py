"""What the stubs in a compiled workflow call, in a job's subprocess.

Stored bundles and exported folders import `Part` from this module. So its name, and its methods' names and
parameters, must stay as they are.
"""

import json
import re
import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from awp_celery.json_object import Json
from awp_celery.one_file.recipe import GUARD, Function, Recipe, being_read, latest
from awp_celery.sandbox.inside.json_values import exact_json
from awp_celery.usercode.loading import LoadError, awaited, describe
from awp_celery.usercode.parent import line

T = TypeVar("T")

# The bundle's folder for the user's modules. At its top, a package called `tools` or `agents` would mix with AWP's.
SOURCE_FOLDER = "src"
# What a step's function may ask for, by the names of its parameters.
STEP_ARGUMENTS = ("task", "state", "item")
_ONLY_MODULES = (
    "workers get only the modules that the file imports, so put data in one, or pass it as `inputs`"
)


class Part:
    """A node or a tool that importing `file` declares, in the workflow of that name."""

    def __init__(self, file: str, workflow: str, name: str) -> None:
        self._file = file
        self._workflow = workflow
        self._name = name

    def step(self, *takes: str) -> type:
        """The class for the agent.py of a step whose function takes these arguments."""
        name = self._name
        function = self._among(lambda recipe: recipe.nodes).function
        assert function is not None

        class Agent:
            def run(self, task: str, state: Json) -> Json:
                offered = {"task": task, "state": state, "item": state.get("item")}
                assert function is not None
                returned = awaited(function(**{each: offered[each] for each in takes}))
                return {name: _as_result(returned)}

        return Agent

    def tool(self, name: str, **options: object) -> Callable[[Function], Function]:
        """A decorator that gives the user's function in place of a stub. The worker reads the arguments as source."""
        return lambda stub: self._among(lambda recipe: recipe.tools).function

    def validate(self, result: Json) -> Json:
        """An agent's result as its `output` class makes it, with defaults filled in. Raises ValueError if it
        refuses.
        """
        from pydantic import TypeAdapter, ValidationError

        try:
            output = self._among(lambda recipe: recipe.nodes).output
        except Exception as error:  # A ValueError from the import must not pass for a refusal.
            raise LoadError(f"{self._file} cannot be loaded: {describe(error)}") from None
        assert output is not None
        adapter: TypeAdapter[Any] = TypeAdapter(output)
        try:
            value = adapter.validate_json(json.dumps(result))
        except ValidationError as error:
            faults = [f"{'.'.join(map(str, each['loc'])) or 'It'}: {each['msg']}" for each in error.errors()]
            raise ValueError("; ".join(faults) + ".") from None
        return _as_result(adapter.dump_python(value, mode="json", by_alias=False))

    def _among(self, parts_of: Callable[[Recipe], Mapping[str, T]]) -> T:
        try:
            import_source(Path(line().job["code"], SOURCE_FOLDER), self._file)
        except FileNotFoundError as error:
            error.strerror = f"{error.strerror} ({_ONLY_MODULES})"
            raise
        parts = parts_of(latest[self._workflow]) if self._workflow in latest else {}
        if self._name not in parts:
            raise LookupError(
                f"importing {self._file} on this worker does not declare {self._name} in {self._workflow}. "
                f"Declare it whatever the environment is, and not under {GUARD}"
            )
        return parts[self._name]


def _as_result(returned: object) -> Json:
    if returned is None:
        return {}
    try:
        value = exact_json(returned)
    except TypeError:
        return {"result": returned}  # The host finds the same fault, and reports it as an invalid result.
    return value if isinstance(value, dict) else {"result": value}


def import_source(root: Path, file: str) -> ModuleType:
    """Import the user's file, at that path under `root`, for what it declares. Its name is never `__main__`."""
    path = root / file
    if str(root) not in sys.path:
        sys.path.insert(0, str(root))
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # A script in a package still imports the files beside it by name.
    stem = file.removesuffix(".py").removesuffix("/__init__")
    being_read.append(file)
    try:
        if "/" in stem and "." not in stem:
            return import_module(stem.replace("/", "."))
        return _import_script(path, stem)
    finally:
        being_read.pop()


def _import_script(path: Path, stem: str) -> ModuleType:
    """Import it under its own name, by which its neighbours may import it too, unless that is another module's."""
    name = stem
    is_taken = name in sys.modules and getattr(sys.modules[name], "__file__", None) != str(path)
    if is_taken or "." in name:
        name = "_awp_flow_" + re.sub(r"\W", "_", stem)
    if name in sys.modules:
        return sys.modules[name]
    module_spec = spec_from_file_location(name, path)
    assert module_spec is not None and module_spec.loader is not None
    module = sys.modules[name] = module_from_spec(module_spec)
    module_spec.loader.exec_module(module)
    return module
