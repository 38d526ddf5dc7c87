"""The package works when installed away from the checkout. Its dependencies are borrowed from this environment."""

import json
import os
import re
import shutil
import site
import subprocess
import sys
import tomllib
import venv
from importlib.metadata import requires

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from awp_celery.testing import ScriptedModel
from tests.docs.pages import blocks
from tests.docs.scenes import readme
from tests.support.folders import EXAMPLES
from tests.support.needs import needing

ROOT = EXAMPLES.parent


def call(*argv, **options):
    done = subprocess.run([str(word) for word in argv], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def source(tmp_path):
    copy = tmp_path / "source"
    shutil.copytree(ROOT / "awp_celery", copy / "awp_celery", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    return copy


def as_wheel(source):
    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
    return next((source / "dist").glob("*.whl"))


def as_git_url(source):
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for words in (("init",), ("add", "."), (*identity, "commit", "-m", "Copy")):
        call("git", *words, cwd=source)
    return f"git+file://{source}"


@pytest.mark.slow
@pytest.mark.parametrize("package", [as_wheel, needing(as_git_url, "git")])
def test_an_installed_copy_runs_a_folder_and_the_first_program_of_the_readme(tmp_path, source, package):
    target = tmp_path / "venv"
    venv.create(target)
    python = target / "bin/python"
    (packages,) = target.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))
    options = ("--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed")
    call(python, "-m", "pip", "install", *options, package(source))
    shutil.rmtree(source)
    shutil.copytree(EXAMPLES / "survey", tmp_path / "survey")
    env = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    printed = call(
        target / "bin/awp-celery", "run", "survey", "-t", "awp_celery", "--json", cwd=tmp_path, env=env
    )

    assert json.loads(printed)["state"]["finder"]["root"] == str(packages / "awp_celery")
    assert not (packages / "awp").exists()
    assert list(packages.glob("awp_celery-*.dist-info/licenses/LICENSE"))

    (tmp_path / "hello.py").write_text(blocks(ROOT / "README.md", "python")[0])
    with ScriptedModel(readme.script) as model:
        provider = {"OPENAI_BASE_URL": model.url, "OPENAI_API_KEY": "scripted"}
        printed = call(python, "hello.py", cwd=tmp_path, env=env | provider)

    assert printed == f"{readme.SENTENCE}\n"
    assert len(model.calls) == 2


def test_constraints_pin_all_that_the_dev_extra_installs():
    lines = [line for line in (ROOT / "constraints.txt").read_text().splitlines() if not line.startswith("#")]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"].values()
    todo = [(text, "") for texts in (project["dependencies"], *extras) for text in texts]
    seen = set()
    while todo:
        text, extra = todo.pop()
        needed = Requirement(text)
        name = canonicalize_name(needed.name)
        if name == project["name"] or (needed.marker and not needed.marker.evaluate({"extra": extra})):
            continue
        for wanted in {(name, each) for each in ("", *needed.extras)} - seen:
            seen.add(wanted)
            todo += [(each, wanted[1]) for each in requires(name) or ()]

    assert [line for line in lines if not re.fullmatch(r"[\w.-]+==[\w.]+", line)] == []
    assert {name for name, _ in seen} - {canonicalize_name(line.split("==")[0]) for line in lines} == set()
