"""The app that `celery -A awp_celery` finds."""

import atexit
import sys

from celery import Celery, signals

from awp_celery.errors import AwpError
from awp_celery.fleet.celery_app import patches, tasks
from awp_celery.fleet.celery_app.controls import answer_for_our_pool
from awp_celery.fleet.celery_app.dispatch import make_app
from awp_celery.fleet.celery_app.pools import refuse_unserved
from awp_celery.fleet.celery_app.tuning import tune_process
from awp_celery.fleet.embedded.server import EmbeddedServer
from awp_celery.settings import load_settings


def worker_app() -> Celery:
    """The app with our tasks and our defaults for a worker. If the settings cannot be used, this exits with 2."""
    try:
        return _configured_app()
    except AwpError as error:  # Celery would show it as a traceback.
        print(error, file=sys.stderr)
        sys.exit(2)


def _configured_app() -> Celery:
    settings = load_settings()
    if settings.redis_url is None:
        server = EmbeddedServer(settings.home)
        atexit.register(server.leave)
        settings = settings.with_redis(server.url).model_copy(update={"embedded": True})
    app = make_app(settings)
    if not patches.asks_for_prefork(sys.argv):
        app.conf.update(worker_pool="threads", worker_concurrency=settings.concurrency)
    patches.skip_mingle_and_gossip(app)
    patches.skip_ack_bookkeeping()
    tasks.install(app, settings, publisher=app)
    answer_for_our_pool()
    signals.worker_init.connect(refuse_unserved)
    signals.worker_init.connect(tune_process)
    return app
