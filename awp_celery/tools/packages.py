"""pip.install, and the packages that sandboxed code finds.

What a run has installed is recorded among its files, so any worker can install the same.
"""

from collections.abc import Collection, Iterable
from pathlib import Path

from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet

from awp_celery.errors import InvalidInput
from awp_celery.json_object import Json
from awp_celery.sandbox import wheels
from awp_celery.tools.access import matches
from awp_celery.tools.errors import ToolError
from awp_celery.tools.types import Call, Scope, Tool, parameters

INSTALL_TOOL = "pip.install"
# This folder has one file for each package, so that parallel steps do not overwrite each other's.
RECORDS = "workspace/.packages/"
_MOST_PACKAGES = 100


def environment(call: Call) -> Path | None:
    """The folder with the declared and the recorded packages, which are installed now if this machine lacks them.

    It is None if there are no such packages, or if the operator allows no installing.
    """
    scope = call.scope
    wanted = _parsed(scope.sandbox.packages)
    recorded = _recorded(scope)
    if refusal := _refusal(scope):
        if recorded:
            scope.warn(f"Not installed: {', '.join(recorded)}. {refusal}")
    else:
        wanted += recorded.values()
    if scope.settings.allow_pip_install:
        return _provide(call, wanted) if wanted else None
    if missing := [str(each) for each in wanted if not _worker_has(each)]:
        scope.warn(f"This worker lacks {', '.join(missing)}, from sandbox.packages. {refusal}")
    return None


def _install(call: Call, arguments: Json) -> Json:
    scope = call.scope
    if refusal := _refusal(scope):
        raise ToolError(403, refusal)
    asked = {each.name: each for each in _parsed(arguments["packages"])}
    if not asked:
        return {"installed": []}
    declared = _parsed(scope.sandbox.packages)
    others = [each for name, each in _recorded(scope).items() if name not in asked]
    folder = _provide(call, [*declared, *others, *asked.values()])
    for name, requirement in asked.items():
        if version := wheels.version_in(folder, name):
            requirement.specifier = SpecifierSet(f"=={version}")
        scope.files.write(RECORDS + name, f"{requirement}\n".encode())
    _shelf(scope).alias([*declared, *others, *asked.values()], folder)
    return {"installed": [str(each) for each in asked.values()]}


def _refusal(scope: Scope) -> str | None:
    """Why this agent may not install packages, or None if it may."""
    if not scope.settings.allow_pip_install:
        return "Installing packages is off. The operator turns it on with AWP_ALLOW_PIP_INSTALL=true."
    if matches(INSTALL_TOOL, scope.settings.denied_tools):
        return "The operator denies pip.install, in AWP_DENIED_TOOLS."
    if not scope.sandbox.pip_install:
        return "The workflow forbids installing packages, with sandbox.pip_install: false."
    return None


def _recorded(scope: Scope) -> dict[str, Requirement]:
    """The packages that the run has installed, by name.

    Model-written code can change the records, so they are checked like arguments.
    """
    found = {}
    for path in scope.files.paths():
        if path.startswith(RECORDS):
            try:
                requirement = wheels.parse(scope.files.read(path).decode(errors="replace").strip())
            except InvalidInput as error:
                scope.warn(f"{path} is ignored. {error}")
            else:
                found[requirement.name] = requirement
    return found


def _parsed(texts: Iterable[str]) -> list[Requirement]:
    try:
        return [wheels.parse(text.strip()) for text in texts]
    except InvalidInput as error:
        raise ToolError(400, str(error)) from None


def _provide(call: Call, wanted: Collection[Requirement]) -> Path:
    """A folder that has these packages. Raises ToolError if they cannot be installed."""
    if len(wanted) > _MOST_PACKAGES:
        raise ToolError(413, f"A run may have {_MOST_PACKAGES} packages. Remove some from {RECORDS}.")
    try:
        return _shelf(call.scope).provide(wanted, call.seconds_left, call.scope.interrupt)
    except wheels.InstallFailed as error:
        raise ToolError(500, str(error)) from None
    except TimeoutError:
        raise ToolError(408, "pip ran out of time. Install fewer packages, or raise the timeout.") from None
    except OSError as error:
        raise ToolError(503, f"Packages cannot be stored: {error.strerror}. Check AWP_HOME.") from None


def _shelf(scope: Scope) -> wheels.Shelf:
    return wheels.Shelf(scope.settings.home, scope.workflow.name)


def _worker_has(requirement: Requirement) -> bool:
    version = wheels.version_in(None, requirement.name)
    return version is not None and requirement.specifier.contains(version, prereleases=True)


TOOLS: tuple[Tool, ...] = (
    Tool(
        INSTALL_TOOL,
        "Install Python packages for this run's code.",
        parameters(["packages"], packages={"type": "array", "items": {"type": "string"}}),
        _install,
        repeatable=True,
        seconds=300,
    ),
)
