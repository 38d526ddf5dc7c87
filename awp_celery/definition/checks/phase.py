"""Rules on deterministic phases."""

import ast
import re

from awp_celery.definition.checks.graph import check_order
from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.models.orchestration import Invariant, Orchestration, Phase
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.document import KeyPath
from awp_celery.definition.syntax.python_source import parse_python
from awp_celery.definition.syntax.report import Place, Report, Source

_PHASES = ("orchestration", "phases")
_CALLABLE = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*:[^\W\d]\w*")
_MODEL_LIBRARIES = frozenset({"llm", "litellm", "openai", "anthropic", "langchain"})
# The keys that each kind of invariant needs.
_INVARIANT_KEYS = {
    "file_exists": ("path",),
    "file_size_range": ("path", "min_bytes", "max_bytes"),
    "regex_present": ("path", "pattern"),
    "regex_absent": ("path", "pattern"),
    "exit_code": ("expected",),
    "python_predicate": ("module", "function"),
}


def check_phases(orchestration: Orchestration, source: Source) -> None:
    if orchestration.phases and orchestration.engine != "dag":
        source.at(*_PHASES).warn(
            rule_names.NO_EFFECT,
            f"`orchestration.phases` has no effect under the engine `{orchestration.engine}`.",
            "Use the engine `dag`, with the loop as a node of `type: delegation_loop`.",
        )
    entries = [(phase.id, phase.depends_on) for phase in orchestration.phases]
    check_order(entries, source, _PHASES, outside=[node.id for node in orchestration.graph])
    for index, phase in enumerate(orchestration.phases):
        _check_phase(phase, source, (*_PHASES, index))


def _check_phase(phase: Phase, source: Source, path: KeyPath) -> None:
    if phase.type != "deterministic":
        does = "does nothing" if phase.type == "llm" else "always fails"
        source.at(*path, "type").warn(
            rule_names.NO_EFFECT,
            f"The phase `{phase.id}` {does}, because its type is `{phase.type}`.",
            "Set `type: deterministic`, or make it a node of the graph.",
        )
    elif not _CALLABLE.fullmatch(phase.callable):
        source.at(*path, "callable").error(
            rule_names.PHASES,
            f"The phase `{phase.id}` names no function.",
            "Write `callable: module:function`.",
        )
    for position, invariant in enumerate(phase.invariants):
        if fault := _invariant_fault(invariant):
            source.at(*path, "invariants", position).error(rule_names.PHASES, *fault)


def check_phase_code(phases: tuple[Phase, ...], bundle: Bundle, report: Report) -> None:
    """Refuse a deterministic phase whose module imports a model's library. Only the bundle's modules are seen."""
    modules = (phase.callable.partition(":")[0] for phase in phases if phase.type == "deterministic")
    stems = dict.fromkeys(module.replace(".", "/") for module in modules)
    for stem in stems:
        path = bundle.find(f"{stem}.py", f"{stem}/__init__.py")
        if path is None:
            continue
        if module := parse_python(bundle.text(path) or "", path, rule_names.PHASES, report):
            _check_imports(module, path, report)


def _check_imports(module: ast.Module, path: str, report: Report) -> None:
    for node in ast.walk(module):
        if isinstance(node, ast.Import | ast.ImportFrom):
            imported = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            words = re.split(r"[._]", ".".join(imported))
            if found := _MODEL_LIBRARIES.intersection(words):
                Place(path, node.lineno, report).error(
                    rule_names.PHASES,
                    f"A deterministic phase imports `{min(found)}`, which calls a model.",
                    "Move that work to an agent.",
                )


def _invariant_fault(invariant: Invariant) -> tuple[str, str] | None:
    """The message and the remedy for an invariant that cannot be checked, or None if it can."""
    if invariant.kind is None:
        return "This invariant has no known `kind`.", f"Use one of {', '.join(_INVARIANT_KEYS)}."
    missing = [key for key in _INVARIANT_KEYS[invariant.kind] if getattr(invariant, key) is None]
    if missing:
        return f"The invariant `{invariant.kind}` lacks {' and '.join(missing)}.", "Add what is missing."
    if invariant.max_bytes is not None and (invariant.min_bytes or 0) > invariant.max_bytes:
        return "`min_bytes` is above `max_bytes`, so no file can pass.", "Swap them."
    try:
        re.compile(invariant.pattern or "")
    except (re.error, OverflowError, RecursionError) as error:
        return f"`pattern` is not a regular expression: {error}.", "Correct it."
    return None
