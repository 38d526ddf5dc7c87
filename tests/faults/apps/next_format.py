"""A later release, which has raised the stored format."""

from awp_celery.runlog import events

events.FORMAT += 1

from awp_celery import app  # noqa: E402, F401
