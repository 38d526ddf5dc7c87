"""Which files of a folder go into its bundle, and what the bundle's digest depends on."""

from pathlib import Path

import pytest

from awp_celery.definition.files.bundle import Bundle, read_folder
from awp_celery.errors import InvalidInput, LimitExceeded
from awp_celery.limits import Limits
from tests.definition.support import MANIFEST, write


def names(root: Path) -> set[str]:
    return set(read_folder(root, Limits()).files) - {MANIFEST}


def test_secrets_clutter_and_run_output_are_left_out(tmp_path: Path) -> None:
    kept = ["data/items.json", "workspace/MEMORY.md", "agents/output/agent.py", "dossier é/a b.md"]
    left_out = [
        *(".env", ".env.local", "agents/a/.env", "secrets.yaml", "Secrets.yml", ".git/HEAD"),
        *("a/__pycache__/m.pyc", "py/pyvenv.cfg", "py/lib/m.py", "node_modules/m.js", "output/r", "logs/l"),
        *("data/state/s", "data/traces/t", "data/metrics/m", "data/audit/a", "workspace/runs/r"),
    ]
    assert names(write(tmp_path, dict.fromkeys([MANIFEST, *kept, *left_out], ""))) == set(kept)


def test_awpignore_works_like_gitignore(tmp_path: Path) -> None:
    files = ["a.log", "x/b.log", "keep.log", "big/f", "x/big", "top", "x/top", "d/e/f.csv", "d/g.txt"]
    ignore = "# notes\r\n*.log\r\n!keep.log\r\nbig/\r\n/top\r\nd/**/*.csv\r\n"
    write(tmp_path, {**dict.fromkeys([MANIFEST, *files], ""), ".awpignore": ignore})
    assert names(tmp_path) == {".awpignore", "keep.log", "x/big", "x/top", "d/g.txt"}


def test_links_are_followed_inside_the_folder_but_never_to_secrets(tmp_path: Path) -> None:
    write(tmp_path, {MANIFEST: "", "real/f": "", ".env": "KEY=1"})
    for link, target in {"alias": "real", "real/up": "..", "leak": ".env", "knot": "knot"}.items():
        (tmp_path / link).symlink_to(target)
    assert names(tmp_path) == {"real/f", "alias/f"}


def test_a_link_out_of_the_folder_is_refused(tmp_path: Path) -> None:
    write(tmp_path, {f"flow/{MANIFEST}": "", "private.txt": ""})
    (tmp_path / "flow/notes").symlink_to("../private.txt")
    with pytest.raises(InvalidInput, match="notes is a link that leads outside"):
        names(tmp_path / "flow")


@pytest.mark.parametrize("limit", ["bundle_files", "bundle_bytes"])
def test_limits_refuse_by_name(tmp_path: Path, limit: str) -> None:
    write(tmp_path, dict.fromkeys([MANIFEST, "a", "b"], "x"))
    with pytest.raises(LimitExceeded, match=limit):
        read_folder(tmp_path, Limits.model_validate({limit: 2}))


def test_the_manifest_stands_for_its_folder(tmp_path: Path) -> None:
    write(tmp_path, {MANIFEST: "m", "a": "x"})
    assert read_folder(tmp_path / MANIFEST, Limits()) == read_folder(tmp_path, Limits())


@pytest.mark.parametrize(
    ("path", "cause"), [("absent", "does not exist"), (".", "has no"), ("a", "is not a")]
)
def test_other_paths_are_refused(tmp_path: Path, path: str, cause: str) -> None:
    with pytest.raises(InvalidInput, match=cause):
        names(write(tmp_path, {"a": ""}) / path)


def test_the_digest_depends_on_names_and_content_alone() -> None:
    assert Bundle({"a": b"1", "b": b"2"}).digest == Bundle({"b": b"2", "a": b"1"}).digest
    variants = [{"a": b"b1"}, {"ab": b"1"}, {"a": b"b2"}, {"a": b"", "b": b"1"}]
    assert len({Bundle(files).digest for files in variants}) == len(variants)
