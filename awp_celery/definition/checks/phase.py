"""Rules on deterministic phases."""

import ast
import re

from awp_celery.definition.checks.graph import check_order
from awp_celery.definition.files.bundle import Bundle
from awp_celery.definition.models.orchestration import Invariant, Orchestration, Phase
from awp_celery.definition.syntax import rule_names
from awp_celery.definition.syntax.python_source import parse_python
from awp_celery.definition.syntax.report import Place, Report, Source

_PHASES = ("orchestration", "phases")
_CALLABLE = re.compile(r"[^\W\d]\w*(\.[^\W\d]\w*)*:[^\W\d]\w*")
_MODEL_LIBRARIES = frozenset({"llm", "litellm", "openai", "anthropic", "langchain"})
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
        if phase.type == "deterministic" and not _CALLABLE.fullmatch(phase.callable):
            source.at(*_PHASES, index, "callable").error(
                rule_names.PHASES,
                f"The phase `{phase.id}` names no function.",
                "Write `callable: module:function`.",
            )
        if phase.type != "deterministic":
            does = "does nothing" if phase.type == "llm" else "always fails"
            source.at(*_PHASES, index, "type").warn(
                rule_names.NO_EFFECT,
                f"The phase `{phase.id}` {does}, because its type is `{phase.type}`.",
                "Set `type: deterministic`, or make it a node of the graph.",
            )
        for position, invariant in enumerate(phase.invariants):
            if fault := _invariant_fault(invariant):
                source.at(*_PHASES, index, "invariants", position).error(rule_names.PHASES, *fault)


def check_phase_code(phases: tuple[Phase, ...], bundle: Bundle, report: Report) -> None:
    modules = (phase.callable.partition(":")[0] for phase in phases if phase.type == "deterministic")
    for stem in dict.fromkeys(module.replace(".", "/") for module in modules):
        path = bundle.find(f"{stem}.py", f"{stem}/__init__.py")
        if path and (module := parse_python(bundle.text(path) or "", path, rule_names.PHASES, report)):
            _check_imports(module, path, report)


def _check_imports(module: ast.Module, path: str, report: Report) -> None:
    for node in ast.walk(module):
        if isinstance(node, ast.Import | ast.ImportFrom):
            imported = [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
            if found := _MODEL_LIBRARIES.intersection(re.split(r"[._]", ".".join(imported))):
                Place(path, node.lineno, report).error(
                    rule_names.PHASES,
                    f"A deterministic phase imports `{min(found)}`, which calls a model.",
                    "Move that work to an agent.",
                )


def _invariant_fault(invariant: Invariant) -> tuple[str, str] | None:
    if invariant.kind is None:
        return "This invariant has no known `kind`.", f"Use one of {', '.join(_INVARIANT_KEYS)}."
    if missing := [key for key in _INVARIANT_KEYS[invariant.kind] if getattr(invariant, key) is None]:
        return f"The invariant `{invariant.kind}` lacks {' and '.join(missing)}.", "Add what is missing."
    if invariant.max_bytes is not None and (invariant.min_bytes or 0) > invariant.max_bytes:
        return "`min_bytes` is above `max_bytes`, so no file can pass.", "Swap them."
    try:
        re.compile(invariant.pattern or "")
    except (re.error, OverflowError, RecursionError) as error:
        return f"`pattern` is not a regular expression: {error}.", "Correct it."
    return None
