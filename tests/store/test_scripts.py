"""How the Lua scripts are put together."""

import re

import pytest

from awp_celery.store import assembly

NAMES = sorted(name for name in assembly._texts() if not name.startswith("lib/"))


def test_a_running_process_reads_no_script_from_a_later_install(monkeypatch):
    assembly.source.cache_clear()
    assembly.source("claim_step")
    monkeypatch.setattr(assembly, "files", None)

    assert "ZADD" in assembly.source("renew_leases")


def test_every_script_compiles_and_is_sent_without_comments(server):
    for name in NAMES:
        assert "--" not in assembly.source(name), name
        server.redis.script_load(assembly.source(name))


@pytest.mark.parametrize(("name", "is_kept"), [("abandon_step", True), ("renew_leases", False)])
def test_a_script_defines_only_the_functions_that_it_reaches(name, is_kept):
    assert ("local function settle(" in assembly.source(name)) == is_kept


def test_a_function_that_only_a_rare_path_reaches_is_defined_on_that_path():
    library = (
        "local function shared() return 1 end\n"
        "local function deep() return shared() end\n"
        "local function unused() return deep() end\n"
        "local function rare(x)\n  return deep() + x\nend\n"
    )

    arranged = assembly._arranged(library, "return shared() + rare(1)")

    assert " ".join(arranged.split()) == (
        "local function shared() return 1 end "
        "local function rare(x) local function deep() return shared() end return deep() + x end"
    )


def test_no_parameter_hides_a_name_that_comes_before_it():
    """A function that is moved inside another would see the parameter in place of what it means."""
    texts = assembly._texts()
    for name in NAMES:
        library = "\n".join(texts[f"lib/{each}"] for each in assembly._libraries_of(texts[name]))
        declared = set()
        for names, parameters in re.findall(
            r"^local (?:function )?([\w, ]+)(?:\(([^)]*))?", library, re.MULTILINE
        ):
            assert declared.isdisjoint(re.findall(r"\w+", parameters)), f"{names} in {name}"
            declared.update(re.findall(r"\w+", names))
