"""Follows a run on standard error."""

from rich.console import Console
from rich.text import Text

from awp_celery.cli.unserved import hint_if_unserved
from awp_celery.printable import plain
from awp_celery.results import RunEvent
from awp_celery.run_handle import RunHandle

_MARKS = {"complete": ("ok", "green"), "failed": ("failed", "red")}


def follow(handle: RunHandle) -> None:
    console = Console(stderr=True, highlight=False, soft_wrap=True)
    running: dict[str, RunEvent] = {}
    tokens, started, warned, setbacks = 0, False, set[str](), dict[str, str]()
    with console.status("Waiting for a worker") as status, hint_if_unserved(handle):
        for event in handle.events(follow=True):
            step = event.data.get("step", "")
            if event.kind == "step.started":
                started = True
                running[step] = event
            tokens += event.data.get("tokens", 0)
            if line := _line(event, running.get(step), warned, setbacks):
                console.print(line)
            if event.kind in ("step.settled", "step.waiting", "step.retrying", "step.lost"):
                running.pop(step, None)
            if console.is_terminal and started:
                names = ", ".join(list(running)[:4]) + (
                    f" and {len(running) - 4} more" if len(running) > 4 else ""
                )
                status.update(Text(plain(f"{names or 'Waiting'}  ({tokens:,} tokens)")))


def _line(event: RunEvent, start: RunEvent | None, warned: set[str], setbacks: dict[str, str]) -> Text | None:
    data = event.data
    warnings = [data["message"]] if event.kind == "run.warning" else data.get("warnings", [])
    lines = [Text(plain(warning), "yellow") for warning in warnings if warning not in warned]
    warned.update(warnings)
    if event.kind == "step.skipped":
        lines.append(_marked("skipped", "dim", data["spec"]["id"], data["outcome"].get("message")))
    elif event.kind == "step.concluded":
        outcome = data["outcome"]
        mark, style = _MARKS.get(outcome["status"], (outcome["status"], "dim"))
        lines.append(_marked(mark, style, data["spec"]["id"], outcome.get("message")))
    elif event.kind == "step.settled":
        took = f"{(event.at - start.at).total_seconds():.1f} s" if start else None
        mark, style = _MARKS.get(data["status"], (data["status"], "dim"))
        lines.append(_marked(mark, style, data["step"], data.get("message") or took))
    elif event.kind in ("step.retrying", "step.lost") or (
        event.kind == "step.waiting" and data["reason"] not in ("budget", "submanagers", "tenant_limit")
    ):
        step, message = data["step"], data["message"]
        is_repeat = setbacks.get(step) == message
        setbacks[step] = message
        # An outage or a throttle may bring the same wait hundreds of times.
        if not (is_repeat and data.get("reason") in ("outage", "rate_limited")):
            detail = "The same again." if is_repeat else message
            lines.append(_marked(event.kind.removeprefix("step."), "yellow", step, detail))
    return Text("\n").join(lines) if lines else None


def _marked(mark: str, style: str, step: str, detail: str | None) -> Text:
    return Text.assemble(
        (f"{mark:>9}  ", style), plain(step), (plain(f"  {detail}") if detail else "", "dim")
    )
