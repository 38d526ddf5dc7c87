"""Rules on versions, ids and descriptions, which manifests and agent files share."""

import re

from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.report import Place, Source

_SEMVER = re.compile(r"([0-9]+)\.[0-9]+\.[0-9]+(-[0-9A-Za-z.-]+)?(\+[0-9A-Za-z.-]+)?")
_ID = re.compile(r"[a-z]([a-z0-9_]{0,46}[a-z0-9])?")
_WORKFLOW_NAME = re.compile(r"[a-z]([a-z0-9_-]{0,62}[a-z0-9])?")
_SUPPORTED_MAJOR = "1"

# An empty value has already been reported as missing, so each check lets it pass.


def check_protocol_version(version: str, source: Source, key: str) -> None:
    if not version:
        return
    found = _SEMVER.fullmatch(version)
    if found and found[1] == _SUPPORTED_MAJOR:
        return
    fault = f"this runtime reads AWP {_SUPPORTED_MAJOR}.x" if found else "that is not a version"
    source.at(key).error(rule_names.AWP_VERSION, f"`{key}` is {version!r}, but {fault}.", 'Write "1.0.0".')


def check_version(version: str, place: Place) -> None:
    if version and not _SEMVER.fullmatch(version):
        place.breach(
            rule_names.VALUE, f"`{place.key}` is {version!r}, not a version.", "Write it like 1.2.0."
        )


def check_id(name: str, source: Source, *path: str | int) -> None:
    if name and not _ID.fullmatch(name):
        source.at(*path).error(
            rule_names.AGENT_ID,
            f"{name!r} cannot be an id.",
            "Use up to 48 lower-case letters, digits and `_`, starting with a letter and not ending in `_`.",
        )


def check_workflow_name(name: str, source: Source) -> None:
    if name and not _WORKFLOW_NAME.fullmatch(name):
        source.at("workflow", "name").error(
            rule_names.WORKFLOW_NAME,
            f"{name!r} cannot be a workflow's name.",
            "Use up to 64 lower-case letters, digits, `-` and `_`, from a letter to a letter or digit.",
        )


def check_described(source: Source, name: str, keys: tuple[str, ...]) -> None:
    """Report each of these keys that the section `name` lacks. The protocol requires them, though a run does not."""
    written = source.root.get(name)
    for key in keys:
        if isinstance(written, dict) and written.get(key) is None:
            source.at(name).breach(rule_names.REQUIRED_KEY, f"`{name}.{key}` is missing.", "Add it.")
