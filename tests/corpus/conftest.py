"""AWP's public workflows and conformance files. Set CORPUS to a folder with `workflows/` and `conformance/`."""

import os
import shutil
from pathlib import Path

import pytest

collect_ignore_glob = [] if os.environ.get("CORPUS") else ["test_*.py"]


@pytest.fixture
def corpus(tmp_path):
    return Path(shutil.copytree(os.environ["CORPUS"], tmp_path / "corpus", copy_function=shutil.copyfile))
