from textwrap import dedent

import pytest

from tests.cli.conftest import cli, on_fleet  # noqa: F401

HEADER = 'from awp_celery import Workflow\nflow = Workflow("shop")\n'


@pytest.fixture
def source(tmp_path):
    """Writes a workflow's file, whose first two lines make `flow`, and gives its path."""

    def write(body, name="shop.py", header=HEADER):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(header + dedent(body).lstrip("\n"))
        return path

    return write
