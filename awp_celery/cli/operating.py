"""The commands that look after a fleet."""

import os
import signal
import socket
import sys
from contextlib import suppress
from dataclasses import asdict
from typing import Annotated

import typer
from typer import Option

from awp_celery.cli import display, tokens
from awp_celery.cli.display import say, show
from awp_celery.errors import InvalidInput, how_to_install

app = typer.Typer()
app.add_typer(tokens.app)


@app.command(
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
    epilog="Example: awp-celery worker --concurrency 50 --loglevel info",
)
def worker(context: typer.Context) -> None:
    """Run a worker. It takes the flags of `celery worker`."""
    from awp_celery.fleet.celery_app import flags

    # Celery imports a pool's library before our app, and fails with a traceback if it is missing.
    if pool := flags.pool_named_in(context.args):
        flags.check(flags.Choices(pool))
    os.execv(
        sys.executable, [sys.executable, "-P", "-m", "celery", "-A", "awp_celery", "worker", *context.args]
    )


@app.command(epilog="Example: awp-celery serve --port 8000")
def serve(
    host: Annotated[
        str, Option(help="The address to listen on. Any but loopback needs a token.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="The port to listen on. 0 picks a free one.")] = 8000,
) -> None:
    """Serve the HTTP API and the console."""
    try:
        from awp_celery.web import app as web
    except ModuleNotFoundError as error:
        raise InvalidInput(f"`serve` needs {error.name}. {how_to_install('web')}") from None
    web.serve(host, port, lambda url: say(f"Serving the API and the console at {url}"))


@app.command(epilog="Example: awp-celery doctor --model gpt-6.1-terra")
def doctor(
    model: Annotated[
        str | None,
        Option(
            "--model", "-m", metavar="NAME", help="Make one tiny paid call to this model, and check no more."
        ),
    ] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Check Redis, the workers, their queues, keys and sandbox. Exits with 1 if it finds an error."""
    from datetime import UTC, datetime

    from awp_celery.fleet.checks.doctor import examine
    from awp_celery.settings import load_settings

    settings = load_settings()
    if model is None:
        findings = examine(settings)
    else:
        from awp_celery.fleet.checks.model_trial import try_model

        say("This uses the keys and settings of this shell. A fleet's workers have their own.")
        findings = try_model(model, os.environ, settings, datetime.now(UTC).date())
    ok = all(each.level != "error" for each in findings)
    if as_json:
        show(display.as_json({"ok": ok, "findings": [asdict(each) for each in findings]}))
    else:
        rows: list[tuple[str, str, str]] = []
        for each in findings:
            rows.append((each.level, each.check, each.message))
            if each.remedy:
                rows.append(("", "", each.remedy))
        show(display.table(rows))
    raise typer.Exit(0 if ok else 1)


@app.command(epilog="Example: awp-celery health --worker gpu@%h")
def health(
    worker: Annotated[
        str | None,
        Option(metavar="NAME", help="Its name, as given to `worker -n`. Otherwise any worker on this host."),
    ] = None,
) -> None:
    """For a probe: exits with 0 if the worker is consuming, 1 if it is not, and 2 if Redis cannot say."""
    from awp_celery.fleet.checks.health import consuming
    from awp_celery.settings import load_settings

    found = consuming(load_settings(), worker)
    if not found:
        which = f"named {worker}" if worker else f"on {socket.gethostname()}"
        say(f"No worker {which} is consuming. Read its log, and restart it if it is stuck.")
        raise typer.Exit(1)
    show("\n".join(f"{each.name} is consuming from {', '.join(each.queues)}." for each in found))


@app.command(epilog="Example: awp-celery dev --port 8000")
def dev(
    port: Annotated[int, Option(min=1, max=65535, help="The port of the console and the API.")] = 8000,
    flower_port: Annotated[
        int, Option(min=1, max=65535, help="The port of Flower, which is Celery's monitor.")
    ] = 5555,
) -> None:
    """Run the embedded server, a worker, the console and Flower on this machine, until Ctrl-C."""
    from awp_celery.fleet.embedded.dev import running
    from awp_celery.settings import load_settings

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), running(load_settings(), port, flower_port) as started:
        show(display.table([("Runs", started.page), ("Flower", started.flower), ("Logs", str(started.logs))]))
        say("Ready. In another terminal: awp-celery submit DIR --task TASK. Ctrl-C stops everything.")
        started.keep_running(say)
