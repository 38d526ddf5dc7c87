"""Puts the commands together. Each imports what it needs when it runs, so that `--help` is quick."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from awp_celery.cli import artifacts, controlling, folders, operating, optimizing, reading, starting
from awp_celery.cli.display import RUN_EXIT_CODES, show

_SECTIONS = {
    "Work on a workflow": folders.app,
    "Start runs": starting.app,
    "Read runs": reading.app,
    "Control runs": controlling.app,
    "Measure and improve prompts": optimizing.app,
    "Manage a suite's prompts": artifacts.app,
    "Operate a fleet": operating.app,
}


def titled_commands(commands: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The app's commands by their names, under the title of each section of the help."""
    titled = {}
    for title, section in _SECTIONS.items():
        own = {each.callback.__name__ for each in section.registered_commands if each.callback}
        groups = [each.typer_instance for each in section.registered_groups]
        own |= {str(group.info.name) for group in groups if group}
        titled[title] = {name: command for name, command in commands.items() if name.replace("-", "_") in own}
    return titled


class _InSections(TyperGroup):
    """Lists the commands in sections. Typer does that only through rich, which is slow to import."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for title, commands in titled_commands(self.commands).items():
            rows = [
                (name.ljust(width), command.get_short_help_str(limit=200))
                for name, command in commands.items()
            ]
            with formatter.section(title):
                formatter.write_dl(rows)


app = typer.Typer(
    cls=_InSections,
    epilog=f"{RUN_EXIT_CODES}"
    "\n\nThe manual is the folder docs/ of the repository that you installed this from, and README.md there leads "
    "into it. Every command is in docs/reference/commands.md."
    "\n\nExample: awp-celery init my-team",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _section in _SECTIONS.values():
    app.add_typer(_section)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        show(f"awp-celery {version('awp-celery')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Run Agent Workflow Protocol folders on Celery and Redis."""
