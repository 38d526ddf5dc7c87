from tests.cli.conftest import cli, on_fleet  # noqa: F401
