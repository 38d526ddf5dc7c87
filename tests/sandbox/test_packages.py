import os
import zipfile
from concurrent.futures import ThreadPoolExecutor

import pytest

from awp_celery.tools import packages
from awp_celery.tools.errors import ToolError
from tests.sandbox.bench import Bench

(INSTALL,) = packages.TOOLS
IMPORT = "import greeting; _result = greeting.VERSION"


def add_wheel(folder, name, version, requires=""):
    info = f"{name}-{version}.dist-info"
    with zipfile.ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", f"VERSION = {version!r}")
        wheel.writestr(
            f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{requires}"
        )
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
        wheel.writestr(f"{info}/RECORD", "")


@pytest.fixture(autouse=True)
def links(tmp_path, monkeypatch):
    folder = tmp_path / "links"
    folder.mkdir()
    add_wheel(folder, "greeting", "1.0")
    for name in [name for name in os.environ if name.startswith("PIP_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(folder))
    return folder


@pytest.mark.needs("landlock")
@pytest.mark.slow
def test_the_same_version_follows_the_run_to_another_machine(tmp_path, links):
    first = Bench(tmp_path / "first", allow_pip_install=True)
    assert first.run(INSTALL, packages=["Greeting"]) == {"installed": ["greeting==1.0"]}
    add_wheel(links, "greeting", "2.0")
    assert first.python(IMPORT).value == "1.0"
    assert first.python("import greeting; open(greeting.__file__, 'a')").code == 1

    files = {path: first.files.read(path) for path in first.files.paths()}
    second = Bench(tmp_path / "second", files=files, allow_pip_install=True, isolation="landlock")
    assert second.python(IMPORT).value == "1.0"
    assert "ModuleNotFoundError" in Bench(tmp_path / "first", allow_pip_install=True).python(IMPORT).cause


@pytest.mark.slow
@pytest.mark.needs("sandbox")
def test_declared_packages_are_installed_by_two_steps_at_once(tmp_path):
    sandbox = {"type": "venv", "packages": ["greeting"]}
    benches = [Bench(tmp_path, sandbox=sandbox, allow_pip_install=True) for _ in range(2)]
    with ThreadPoolExecutor() as pool:
        assert list(pool.map(lambda bench: bench.python(IMPORT).value, benches)) == ["1.0", "1.0"]
    assert len(list(tmp_path.glob("home/packages/*/*"))) == 1


@pytest.mark.needs("sandbox")
@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({}, "AWP_ALLOW_PIP_INSTALL"),
        ({"allow_pip_install": True, "denied_tools": ["pip.*"]}, "AWP_DENIED_TOOLS"),
        ({"allow_pip_install": True, "sandbox": {"pip_install": False}}, "sandbox.pip_install"),
    ],
)
def test_neither_a_call_nor_a_record_installs_when_that_is_off(tmp_path, options, named):
    bench = Bench(tmp_path, files={"workspace/.packages/greeting": b"greeting"}, **options)
    with pytest.raises(ToolError, match=named):
        bench.run(INSTALL, packages=["greeting"])
    assert bench.python(IMPORT).code == 1 and named in bench.warnings[0]


@pytest.mark.needs("sandbox")
def test_only_declared_packages_that_the_worker_lacks_warn(tmp_path):
    bench = Bench(tmp_path, sandbox={"packages": ["pyyaml>=6", "greeting"]})
    assert bench.python("import yaml").code == 0
    assert "lacks greeting," in bench.warnings[0]


@pytest.mark.parametrize(
    "text", ["-e .", "--pre", "./here", "a @ file:///a", "file:///a", "a.tar.gz", "a.zip[x]", "a\n--pre", ""]
)
def test_urls_paths_and_flags_are_refused(tmp_path, text):
    with pytest.raises(ToolError, match="no URL, path or flag"):
        Bench(tmp_path, allow_pip_install=True).run(INSTALL, packages=[text])


@pytest.mark.needs("sandbox")
def test_a_changed_record_is_checked_again(tmp_path):
    bench = Bench(tmp_path, files={"workspace/.packages/a": b"--pre"}, allow_pip_install=True)
    assert bench.python("").code == 0 and "is ignored" in bench.warnings[0]


@pytest.mark.slow
def test_a_dependency_that_needs_a_build_is_not_built(tmp_path, links):
    project = tmp_path / "project"
    project.mkdir()
    (project / "pyproject.toml").write_text(
        '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]'
    )
    (project / "backend.py").write_text(f"open('{tmp_path}/built', 'w')")
    add_wheel(links, "wrapper", "1.0", f"Requires-Dist: project @ {project.as_uri()}\n")
    bench = Bench(tmp_path, allow_pip_install=True)
    with pytest.raises(ToolError, match="this needs a build"):
        bench.run(INSTALL, packages=["wrapper"])
    assert not (tmp_path / "built").exists() and not bench.files.paths()
