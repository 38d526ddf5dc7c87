"""Adds our tasks to the workers of someone else's Celery app."""

import sys
from typing import Any

from celery import Celery, signals
from kombu import Connection
from kombu.transport.redis import Channel

from awp_celery.errors import AwpError, InvalidInput
from awp_celery.fleet.celery_app import flags, patches
from awp_celery.fleet.celery_app.pools import pool_name

# Steps keep their own deadlines. Celery has no way to exempt one task from an app's limits but to set others.
_MONTH_SECONDS = 30 * 86400
_NO_LIMITS = {"time_limit": _MONTH_SECONDS, "soft_time_limit": _MONTH_SECONDS - 1, "rate_limit": 0}
_DEFAULT_REDIS_PORT = 6379
_INSTEAD = "or run `awp-celery worker` beside this app instead"


def mount(app: Celery) -> None:
    """Make the workers of `app` run workflows too. It changes no setting, and acts only when a worker starts."""

    def on_start(sender: Any, **_: Any) -> None:
        if sender.app is not app:
            return
        try:
            _join(sender)
        except AwpError as error:  # Celery would log it and go on without us.
            print(f"awp-celery cannot be mounted: {error}", file=sys.stderr)
            sys.exit(2)

    signals.worker_init.connect(on_start, weak=False, dispatch_uid=f"awp_celery.mount.{id(app)}")


def _join(worker: Any) -> None:
    """Check that this worker can run steps, and give it our tasks and our queue."""
    # These are imported here, because the app's other processes only send task messages.
    from awp_celery.fleet.celery_app import tasks
    from awp_celery.fleet.celery_app.dispatch import make_app
    from awp_celery.settings import load_settings

    app = worker.app
    settings = load_settings()
    if settings.redis_url is None:
        raise InvalidInput("AWP_REDIS_URL is not set. Set it to this app's broker.")
    ours = make_app(settings)
    _check_broker(app, ours)
    _check_worker(worker)
    # Our own app publishes and counts chords, so the host's routes, serializer and backend play no part.
    tasks.install(app, settings, ours, **_NO_LIMITS)
    if not patches.has_chosen_queues(app) and settings.queue not in app.amqp.queues:
        app.amqp.queues.select_add(settings.queue)


def _check_broker(app: Celery, ours: Celery) -> None:
    """Raise unless `app` takes its task messages from the same Redis keys that we publish to."""
    with app.connection_for_read() as theirs, ours.connection_for_read() as own:
        if _place(theirs) != _place(own):
            raise InvalidInput(
                f"This app's broker is {theirs.as_uri()}, and AWP_REDIS_URL is {own.as_uri()}. "
                f"Give both the same Redis host, port and database, {_INSTEAD}."
            )
        for name in ("global_keyprefix", "sep", "priority_steps"):
            if not _option_fits(name, theirs, own):
                raise InvalidInput(
                    f"With {name} in broker_transport_options, this app looks for messages under other keys "
                    f"than ours. Remove it, {_INSTEAD}."
                )


def _option_fits(name: str, theirs: Connection, own: Connection) -> bool:
    default = getattr(Channel, name)
    used = theirs.transport_options.get(name, default)
    needed = own.transport_options.get(name, default)
    if name == "priority_steps":  # More levels than ours do no harm.
        return set(needed) <= set(used)
    return bool(used == needed)


def _place(connection: Connection) -> tuple[object, ...]:
    """The server and database of a connection, in a form that can be compared. It is empty if that is not Redis."""
    if connection.transport.driver_type != "redis":
        return ()
    database = str(connection.virtual_host or "").strip("/") or "0"
    if master_name := connection.transport_options.get("master_name"):
        return (master_name, database)
    host = (connection.hostname or "localhost").replace("127.0.0.1", "localhost")
    return (host, connection.port or _DEFAULT_REDIS_PORT, database)


def _check_worker(worker: Any) -> None:
    conf = worker.app.conf
    if not {"json", "application/json"} & set(conf.accept_content):
        raise InvalidInput(f"Our messages are JSON. Add json to accept_content, {_INSTEAD}.")
    try:
        # Any other flag is there for the host's own tasks.
        flags.check(flags.Choices(pool_name(worker.pool_cls), worker.pool_start_method))
    except InvalidInput as error:
        raise InvalidInput(f"{str(error).removesuffix('.')}, {_INSTEAD}.") from None
