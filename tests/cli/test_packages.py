import hashlib
import io
import json
import os
import resource
import stat
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from awp_celery import Client, InvalidInput
from awp_celery.definition.files.bundle import read_folder
from awp_celery.definition.files.package import read_bundle
from awp_celery.fleet.submit.sources import folder_of
from awp_celery.limits import MB, Limits
from tests.support.folders import OK, graph_files, write

FILES = {
    name: text.encode() for name, text in graph_files({"only": []}, files={"café notes.md": "é"}).items()
}


def sha(data):
    return hashlib.sha256(data).hexdigest()


def reference_layout(files=FILES, name="flow"):
    digests = {path: sha(data) for path, data in files.items()}
    checksum = sha(json.dumps(digests, sort_keys=True).encode())
    return files | {
        "manifest.json": json.dumps({"awp_package": "1.0.0", "workflow_name": name, "checksum": checksum}),
        "checksums.sha256": "\n".join(f"{digest}  {path}" for path, digest in digests.items()),
    }


def specification_layout(files=FILES):
    listed = [{"path": path, "sha256": sha(data), "size": len(data)} for path, data in files.items()]
    listing = {"name": "flow", "checksum": f"sha256:{sha(files['workflow.awp.yaml'])}", "files": listed}
    return {f"flow/{path}": data for path, data in (files | {"manifest.json": json.dumps(listing)}).items()}


def zipped(members, method=zipfile.ZIP_DEFLATED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def package(members, method=zipfile.ZIP_DEFLATED):
    Path("in.awp.zip").write_bytes(zipped(members, method))
    return "in.awp.zip"


def tree(folder):
    found = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in found}


def without(members, name):
    return {path: data for path, data in members.items() if path != name}


def test_a_package_has_the_references_layout_and_comes_back_the_same(cli):
    folder = write("source/my flow", FILES | {"agents/only/run.sh": "#!/bin/sh\n"})
    (folder / "agents/only/run.sh").chmod(0o755)
    packed = Path(cli("pack", folder).stdout.strip())

    assert packed == Path("source/my flow.awp.zip").resolve()
    with zipfile.ZipFile(packed) as archive:
        listing, expected = (
            json.loads(archive.read("manifest.json")),
            reference_layout(tree(folder), "my flow"),
        )
        assert set(archive.namelist()) == set(expected)
        assert listing.items() >= json.loads(expected["manifest.json"]).items()
        assert set(archive.read("checksums.sha256").decode().split("\n")) == set(
            expected["checksums.sha256"].split("\n")
        )
    assert cli("unpack", packed).stdout == "my flow\n"
    assert tree("my flow") == tree(folder)
    assert os.access("my flow/agents/only/run.sh", os.X_OK)
    assert read_bundle(packed, Limits()) == read_folder(folder, Limits())


def test_secrets_and_local_files_are_never_packed(cli, monkeypatch):
    private = [
        ".env",
        ".env.local",
        "prod.env",
        ".envrc",
        "Secrets.yaml",
        "agents/only/secrets.yml",
        "keys.txt",
    ]
    local = ["workspace/MEMORY.md", "output/a.md", "awp-runs/1/a.md", "old.awp.zip", "drafts/a.md"]
    folder = write("flow", FILES | dict.fromkeys(private + local, "KEY=hunter2") | {".awpignore": "drafts/"})
    (folder / "harmless.txt").symlink_to(".env")
    monkeypatch.setenv("AWP_SECRETS_FILE", "flow/keys.txt")

    assert cli("pack", folder, "-o", "deep/er/out").exit_code == 0
    assert set(read_bundle(Path("deep/er/out"), Limits()).files) == {*FILES, ".awpignore"}
    with zipfile.ZipFile("deep/er/out") as archive:
        assert not any(b"hunter2" in archive.read(name) for name in archive.namelist())


def test_pack_replaces_a_file_only_when_told_to(cli):
    folder, target = write("flow", FILES), write(".", {"flow.awp.zip": "mine"}) / "flow.awp.zip"
    refused = cli("pack", folder)

    assert (refused.exit_code, target.read_text(), "--force" in refused.stderr) == (1, "mine", True)
    assert cli("pack", folder, "--force").exit_code == 0
    assert zipfile.is_zipfile(target)


def test_pack_refuses_a_file_that_its_listing_would_hide(cli):
    refused = cli("pack", write("flow", FILES | {"manifest.json": "{}"}))

    assert (refused.exit_code, ".awpignore" in refused.stderr) == (1, True)


@pytest.mark.parametrize(
    "members",
    [
        reference_layout(),
        specification_layout(),
        {name.replace("/", "\\"): data for name, data in specification_layout().items()},
        {"flow/": "", **specification_layout(), "__MACOSX/flow/._workflow.awp.yaml": "x"},
        without(reference_layout(FILES | {".env": b"KEY=1"}), ".env"),
    ],
    ids=["reference", "specification", "windows", "finder", "secrets taken out"],
)
def test_both_layouts_are_read(cli, members):
    assert cli("unpack", package(members)).exit_code == 0
    assert tree("flow") == FILES


def test_secrets_in_a_package_go_no_further(cli):
    path = package(reference_layout(FILES | {".env": b"KEY=1", "agents/only/secrets.yaml": b"secrets: {}"}))

    assert ".env, agents/only/secrets.yaml" in cli("unpack", path).stderr
    assert tree("flow") == FILES == read_bundle(Path(path), Limits()).files


def test_unpack_writes_nothing_over_a_different_file(cli):
    path = package(reference_layout())
    write("flow", {"workflow.awp.yaml": "mine"})
    refused = cli("unpack", path)

    assert (refused.exit_code, "workflow.awp.yaml exists" in refused.stderr) == (1, True)
    assert tree("flow") == {"workflow.awp.yaml": b"mine"}
    assert [cli("unpack", path, "-o", "other").exit_code for _ in range(2)] == [0, 0]


def test_unpack_follows_no_link_out_of_its_folder(cli):
    write(".", {"flow/keep": "", "elsewhere/keep": ""})
    Path("flow/agents").symlink_to("../elsewhere")

    assert cli("unpack", package(reference_layout())).exit_code == 1
    assert tree("elsewhere") == {"keep": b""}


def test_an_unpack_that_fails_halfway_leaves_nothing(cli):
    refused = cli("unpack", package(reference_layout(FILES | {"z/" + "long" * 100: b""})))

    assert (refused.exit_code, Path("flow").exists()) == (1, False)


def link():
    entry = zipfile.ZipInfo("link")
    entry.external_attr = (stat.S_IFLNK | 0o777) << 16
    return entry


@pytest.mark.parametrize(
    ("members", "told"),
    [
        (reference_layout(FILES | {"../out.txt": b""}), "outside"),
        (reference_layout(FILES | {"a\\..\\..\\out.txt": b""}), "outside"),
        (reference_layout(FILES | {"/out.txt": b""}), "outside"),
        (reference_layout(FILES | {"C:/out.txt": b""}), "outside"),
        (reference_layout(name="../out"), "cannot name a folder"),
        (reference_layout() | {link(): ".."}, "symbolic link"),
        (reference_layout() | {"./workflow.awp.yaml": ""}, "twice"),
        (reference_layout(FILES | {"agents": b""}), "both a file and a folder"),
        (reference_layout(FILES | {"a/" * 600 + "b": b""}), "1024 bytes"),
        (reference_layout() | {"workflow.awp.yaml": "changed"}, "does not match"),
        (specification_layout() | {"flow/café notes.md": "changed"}, "does not match"),
        (reference_layout() | {"mcp/added.py": ""}, "not among"),
        (without(specification_layout(), "flow/café notes.md"), "missing"),
        (reference_layout() | {"manifest.json": '{"checksum": "0"}'}, "checksum in manifest.json"),
        (reference_layout() | {"manifest.json": "[" * 100_000}, "manifest.json"),
        (reference_layout({"notes.md": b""}), "no workflow.awp.yaml"),
        (FILES, "no manifest.json"),
    ],
)
def test_a_bad_package_is_refused_before_anything_is_written(cli, tmp_path, monkeypatch, members, told):
    monkeypatch.chdir(write(tmp_path / "inner", {"keep": ""}))
    refused = cli("unpack", package(members))

    assert (refused.exit_code, told in refused.stderr) == (1, True), refused.stderr
    assert set(tree(tmp_path)) == {"inner/keep", "inner/in.awp.zip"}


@settings(max_examples=150, deadline=None)
@given(st.lists(st.tuples(st.integers(0), st.integers(0, 255)), min_size=1, max_size=4))
def test_a_damaged_package_is_refused_or_read_unchanged(tmp_path_factory, changes):
    data, path = bytearray(zipped(reference_layout())), tmp_path_factory.getbasetemp() / "damaged.awp.zip"
    for place, byte in changes:
        data[-1 - place % len(data)] = byte
    path.write_bytes(data)
    try:
        assert read_bundle(path, Limits()).files == FILES
    except InvalidInput as error:
        assert str(path) in str(error)


def expanding(claimed=None):
    """A gigabyte of zeros. One compressed block is repeated, so that making it takes no time."""
    squeezer = zlib.compressobj(wbits=-15)
    block = squeezer.compress(bytes(MB)) + squeezer.flush(zlib.Z_FULL_FLUSH)
    data = bytearray(zipped({"zeros": block * 1024 + squeezer.flush()}, zipfile.ZIP_STORED))
    entry = data.rindex(b"PK\x01\x02")
    struct.pack_into("<H", data, entry + 10, zipfile.ZIP_DEFLATED)
    struct.pack_into("<I", data, entry + 24, claimed or 1024 * MB)
    return data


def a_million_members():
    """Its last record says that it has one."""
    data = zipped({"a": ""})
    start, end = data.index(b"PK\x01\x02"), data.index(b"PK\x05\x06")
    last = bytearray(data[end:])
    struct.pack_into("<I", last, 12, (end - start) * 1_000_000)
    return data[:start] + data[start:end] * 1_000_000 + last


@pytest.mark.slow
def test_a_huge_package_is_refused_by_name_under_a_memory_cap(tmp_path):
    cases = {
        "expands": (expanding(), "limits.bundle_bytes"),
        "lies": (expanding(claimed=10), "damaged"),
        "members": (a_million_members(), "limits.bundle_files"),
        "folders": (zipped({f"{n}/{'a/' * 400}b": "" for n in range(100)}), "limits.bundle_files"),
        "bzip2": (zipped(reference_layout(), zipfile.ZIP_BZIP2), "other than deflate"),
    }
    write(tmp_path, {f"{name}.awp.zip": bytes(data) for name, (data, _) in cases.items()})
    program = (
        "import sys, awp_celery\nfor path in sys.argv[1:]: print(*awp_celery.validate_workflow(path).errors)"
    )

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (256 * MB, 256 * MB))
        resource.setrlimit(resource.RLIMIT_CPU, (5, 5))

    argv = [sys.executable, "-c", program, *(str(tmp_path / f"{name}.awp.zip") for name in cases)]
    done = subprocess.run(argv, capture_output=True, text=True, preexec_fn=cap)

    assert done.returncode == 0, done.stderr
    for line, (_, told) in zip(done.stdout.splitlines(), cases.values(), strict=True):
        assert told in line


def test_a_package_is_validated_deployed_and_run_directly(cli, on_fleet):
    path = package(specification_layout())

    assert cli("validate", path).exit_code == 0
    assert cli("deploy", path).stdout == "test-flow\n"
    assert json.loads(cli("run", path, "-t", "Go", "--json").stdout)["state"]["only"] == OK
    assert on_fleet.client.submit(Path(path), "Go").result(timeout=60).status == "complete"


def test_a_package_is_not_given_the_secrets_that_lie_beside_it(cli):
    write(".", {".env": "KEY=1"})
    with Client() as client:
        assert folder_of(client._link, package(reference_layout())) is None
