"""Checks a workflow's requirements.txt against what this worker has installed. It installs nothing."""

from functools import lru_cache
from importlib import metadata

from packaging.requirements import InvalidRequirement, Requirement


@lru_cache(maxsize=64)
def unmet_requirements(lines: tuple[str, ...]) -> tuple[str, ...]:
    """A warning for each line of requirements.txt that this worker does not satisfy."""
    return tuple(
        f"requirements.txt asks for {line}, which a worker lacks. Install it on the workers."
        for line in lines
        if _is_unmet(line)
    )


def _is_unmet(line: str) -> bool:
    try:
        requirement = Requirement(line)
    except InvalidRequirement:  # The line is a pip option or a URL.
        return False
    if requirement.marker and not requirement.marker.evaluate():
        return False
    try:
        installed = metadata.version(requirement.name)
    except metadata.PackageNotFoundError:
        return True
    return not requirement.specifier.contains(installed, prereleases=True)
