"""The list of generated pages."""

from collections.abc import Callable
from pathlib import Path

from docs.generator import commands, events, keys, python_api, reasons, routes, settings

REFERENCE = Path(__file__).parents[1] / "reference"
SAMPLE_SETTINGS = Path(__file__).parents[2] / "config" / "awp-celery.yaml"
NOTICE = "<!-- Generated from the code by `make reference`. Do not edit this page: change its source. -->"

# Each gives the Markdown of its pages, by their file names in docs/reference/.
SOURCES: list[Callable[[], dict[str, str]]] = [
    keys.pages,
    settings.pages,
    commands.pages,
    routes.pages,
    python_api.pages,
    events.pages,
    reasons.pages,
]


def generated_pages() -> dict[Path, str]:
    """The whole text of every generated page, by its path."""
    return {
        REFERENCE / name: f"{NOTICE}\n\n{text.strip()}\n"
        for source in SOURCES
        for name, text in source().items()
    }


def generated_files() -> dict[Path, str]:
    """The pages, and the sample file of settings."""
    return generated_pages() | {SAMPLE_SETTINGS: settings.sample_file()}
