"""Runs and events as text."""

import json
import os
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from awp_celery.errors import InvalidInput
from awp_celery.printable import plain

if TYPE_CHECKING:
    from awp_celery.results import RunEvent, RunResult
    from awp_celery.runlog.loss import Loss

BAD_INPUT = 2
_EXIT_CODES = {"complete": 0, "failed": 1, "cancelled": 1, "partial": 3}
_NOT_ENDED = 4
RUN_EXIT_CODES = (
    "Exit codes: 0 complete, 1 failed or cancelled, 2 bad input or setup, 3 partial, 4 not ended yet."
)
_PRINTED_INDENT = " " * 6
_TELLING_FIELDS = (
    "source",
    "tool",
    "topic",
    "sha",
    "status",
    "reason",
    "error",
    "model",
    "worker",
    "message",
)


def say(text: str) -> None:
    """Print progress or a hint on standard error."""
    print(plain(text), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Print a result on standard output."""
    try:
        print(plain(text), flush=True)
    except BrokenPipeError:  # Its reader has had enough, which typer takes quietly.
        raise
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Otherwise it fails again at exit.
        raise InvalidInput(f"Cannot write to standard output: {error.strerror}.") from None


def as_json(value: object, indent: int | None = 2) -> str:
    return json.dumps(value, indent=indent, ensure_ascii=False, default=lambda moment: moment.isoformat())


def exit_code(result: "RunResult") -> int:
    return _EXIT_CODES.get(result.status, _NOT_ENDED)


def table(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def headline(result: "RunResult") -> str:
    usage = result.usage
    spent = f"{usage.tokens:,} tokens"
    if usage.estimated_tokens:
        spent += f" ({usage.estimated_tokens:,} estimated)"
    if usage.cost_usd is not None:
        spent += f", ${usage.cost_usd:.4f}"
    lines = [f"Run {result.run_id} ({result.workflow}) is {result.status}. {spent}."]
    if result.prompts:
        lines.append(
            f"Prompts of the suite {result.prompts['suite']}: {versions_text(result.prompts['versions'])}."
        )
    if result.reason:
        lines.append(f"{result.reason}: {result.message}")
    lines += [f"{wait.step}: {wait.message}" for wait in result.waiting]
    return "\n".join(lines)


def loss_line(loss: "Loss") -> str:
    """The loss, with those of its parts that add to it."""
    if loss.crashed:
        return f"Loss: {loss.total:.4f}, the worst, because the run crashed"
    parts = {
        "no evaluation" if loss.eval_score is None else "evaluation": loss.eval,
        "no critique" if loss.critique_score is None else "critique": loss.critique,
        "gate rejections": loss.gate_rejections,
        "budget": loss.budget,
        "status": loss.status,
    }
    listed = ", ".join(f"{name} {part:.4f}" for name, part in parts.items() if part)
    return f"Loss: {loss.total:.4f} ({listed})" if listed else "Loss: 0"


def caps_line(result: "RunResult") -> str:
    listed = ", ".join(f"--{name.replace('_', '-')} {value:.14g}" for name, value in result.caps.items())
    return f"Caps: {listed or 'none'}"


def versions_text(versions: Mapping[str, int]) -> str:
    """The artifacts that are not at their built-in version."""
    return ", ".join(f"{name} v{version}" for name, version in versions.items() if version) or "built in"


def steps_table(result: "RunResult") -> str:
    if not result.steps:
        return "No step has been scheduled."
    rows = [("STEP", "STATUS", "ATTEMPTS", "REASON")]
    for step in result.steps:
        why = f"{step.reason}: {step.message}" if step.reason else ""
        rows.append((step.id, step.status, str(step.attempts), why))
    return table(rows)


def state_text(result: "RunResult") -> str:
    """The entries of the run's state that are objects, as results are, each under a heading."""
    entries = {name: value for name, value in result.state.items() if isinstance(value, dict)}
    entries.pop("_run_budget", None)  # The headline tells what was spent.
    return "\n".join(f"--- {name} ---\n{as_json(value)}" for name, value in entries.items())


def call_text(call: Mapping[str, Any]) -> str:
    """One model call of `RunHandle.trace`, with its messages and its answer."""
    usage = call["usage"]
    tokens = f"{usage['input']:,} tokens in, {usage['output']:,} out" if usage else "usage unknown"
    lines = [f"=== {call['step']}: {call['model']}, {tokens}, {call['latency_ms']:,} ms ==="]
    answer = {"role": "error", "content": call["error"]}
    if call["reply"]:
        answer = {**call["reply"], "role": "reply"}
    for message in [*call["messages"], answer]:
        lines += [f"--- {message['role']} ---", message["content"]]
        lines += [f"{each['name']} {each['arguments']}" for each in message.get("tool_calls", ())]
    return "\n".join(filter(None, lines))


def repeated_id_line(run_id: str) -> str:
    return (
        f"Run {run_id} exists already, and keeps the work, models and caps that it was given. "
        "To start a new run with this command's, give another --id."
    )


def printout_text(printed: Mapping[str, Any]) -> str:
    """What a step's code, one of its tools or an MCP server has printed."""
    return f"=== {printed['step']}: printed by {printed['source']} ===\n{printed['text']}"


def event_line(event: "RunEvent") -> str:
    """An event of any kind on one line: what it is about, and then whichever telling fields it has.

    What a step has printed follows on lines of its own.
    """
    data = event.data
    details = {**data.get("outcome", {}), **data}
    step_id = details.get("step") or data.get("spec", {}).get("id")
    subject = step_id or data.get("name") or data.get("workflow")
    parts = [subject, *(details.get(name) for name in _TELLING_FIELDS)]
    if "tokens" in data:
        parts.append(f"{data['tokens']} tokens")
    told = "  ".join(str(part) for part in parts if part)
    line = f"{event.seq:>4}  {event.at:%H:%M:%S}  {event.kind:<14}  {told}".rstrip()
    if event.kind == "step.printed":
        line += "\n" + textwrap.indent(data["text"], _PRINTED_INDENT)
    return line
