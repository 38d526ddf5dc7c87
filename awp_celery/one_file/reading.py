"""Compiles the workflow in `FILE.py` or `FILE.py:name`.

The file is imported in a process of its own, whose main program this is. So what it prints is no part of a command's
result, its modules do not mix with the caller's, and each reading sees the file as it is now.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from awp_celery.errors import InvalidInput
from awp_celery.one_file.recipe import GUARD, PythonWorkflow, Recipe

if TYPE_CHECKING:
    from awp_celery.one_file.compiling import Compiled

_STANDARD_ERROR = 2
# A file may make a library's client at its top level, which fails without one of these. Only workers need real keys.
_STAND_IN_KEYS = dict.fromkeys(("OPENAI_API_KEY", "ANTHROPIC_API_KEY"), "no-key-is-needed-to-compile")


def python_file(path: Path) -> tuple[Path, str] | None:
    """The file and the workflow's name in it, which may be empty, or None if the path is not of that form."""
    if path.is_dir():
        return None
    if path.suffix == ".py":
        return path, ""
    file, _, name = path.name.rpartition(":")
    return (path.with_name(file), name) if file.endswith(".py") else None


def compile_file(file: Path, name: str) -> "Compiled":
    """Import the file, and compile its workflow. Raises InvalidInput if either fails."""
    if not file.is_file():
        raise InvalidInput(f"{file} does not exist. Give the Python file that makes a Workflow.")
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "answer")
        command = [sys.executable, "-P", "-m", __name__, str(file.resolve()), name, str(answer)]
        env = _STAND_IN_KEYS | dict(os.environ)
        done = subprocess.run(command, env=env, stdin=subprocess.DEVNULL, stdout=_STANDARD_ERROR, check=False)
        if not answer.is_file():
            raise InvalidInput(
                f"{file} ended its process, with exit code {done.returncode}, while it was imported. "
                f"Put what it does as a script under {GUARD}."
            )
        # Only our own child, which runs the user's trusted code, can write in this folder.
        found: Compiled | str = pickle.loads(answer.read_bytes())
    if isinstance(found, str):
        raise InvalidInput(found)
    return found


def _main() -> None:
    from awp_celery.one_file.compiling import compile_recipe

    path, name, answer = sys.argv[1:]
    file = Path(path)
    sys.argv[:] = [path]
    sys.dont_write_bytecode = True
    found: Compiled | str
    try:
        found = compile_recipe(_chosen(_imported(file), file.name, name))
    except InvalidInput as error:
        found = str(error)
    Path(answer).write_bytes(pickle.dumps(found))
    sys.stdout.flush()
    os._exit(0)  # A normal exit would wait for any threads that the file started.


def _imported(file: Path) -> ModuleType:
    from awp_celery.one_file.sources import root_of
    from awp_celery.one_file.stubs import import_source
    from awp_celery.usercode.debugging import traceback_text

    root = root_of(file)
    try:
        return import_source(root, file.relative_to(root).as_posix())
    except InvalidInput:
        raise
    except Exception as error:
        raise InvalidInput(f"{traceback_text(error)}{file.name} cannot be imported. Correct that.") from None


def _chosen(module: ModuleType, file: str, name: str) -> Recipe:
    """The module's only workflow, or the one whose variable or own name is `name`."""
    found = {key: value._recipe for key, value in vars(module).items() if isinstance(value, PythonWorkflow)}
    if not found:
        raise InvalidInput(
            f'{file} has no Workflow. Write `flow = Workflow("name")` at its top level, and not under {GUARD}.'
        )
    if name in found:
        return found[name]
    fitting = {recipe for recipe in found.values() if name in ("", recipe.name)}
    if len(fitting) == 1:
        return fitting.pop()
    fault = f"has no workflow called {name}" if name else "has several workflows"
    raise InvalidInput(f"{file} {fault}. Give one of: {', '.join(f'{file}:{key}' for key in found)}.")


if __name__ == "__main__":
    _main()
