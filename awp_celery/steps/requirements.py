"""Checks a workflow's requirements.txt against this worker. Nothing is installed."""

from functools import lru_cache
from importlib import metadata

from packaging.requirements import InvalidRequirement, Requirement


@lru_cache(maxsize=64)
def unmet_requirements(lines: tuple[str, ...]) -> tuple[str, ...]:
    unmet = []
    for line in lines:
        try:
            requirement = Requirement(line)
            if requirement.marker and not requirement.marker.evaluate():
                continue
            if requirement.specifier.contains(metadata.version(requirement.name), prereleases=True):
                continue
        except InvalidRequirement:
            continue  # a pip option or a URL
        except metadata.PackageNotFoundError:
            pass
        unmet.append(f"requirements.txt asks for {line}, which a worker lacks. Install it on the workers.")
    return tuple(unmet)
