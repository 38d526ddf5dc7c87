"""The `needs` marker, in a pytest of its own whose PATH holds only what the test puts there."""

from pathlib import Path

import pytest

from tests.support.folders import write


@pytest.fixture
def run(pytester, monkeypatch, tmp_path):
    """Runs two tests that have the needs, and one that has none. `programs` are shell scripts, by name."""

    def run(*needs, programs=None, strict=False, flags=()):
        for name, script in (programs or {}).items():
            (write(tmp_path / "bin", {name: f"#!/bin/sh\n{script}\n"}) / name).chmod(0o755)
        pytester.makepyfile(f"""
            import pytest

            @pytest.mark.needs(*{needs})
            @pytest.mark.parametrize("case", [1, 2])
            def test_marked(case): pass

            def test_plain(): pass
        """)
        monkeypatch.setenv("PATH", str(tmp_path / "bin"))
        monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
        monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
        monkeypatch.setenv("STRICT_NEEDS", "1" if strict else "")
        return pytester.runpytest_subprocess("-p", "tests.support.needs", *flags)

    return run


@pytest.mark.slow
def test_what_is_missing_is_skipped_and_named_at_the_end_even_under_xdist(run):
    result = run("chromium", "chromedriver", programs={"chromium": ""}, flags=["-p", "xdist", "-n", "1"])

    result.assert_outcomes(passed=1, skipped=2)
    assert [line for line in result.outlines if "for lack of" in line] == [
        "2 tests skipped for lack of chromedriver (not on PATH). On Debian: apt-get install chromium-driver"
    ]


def test_what_is_there_is_tested(run):
    result = run("git", programs={"git": ""}, strict=True)

    result.assert_outcomes(passed=3)
    assert "not tested" not in result.stdout.str()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "script", "fault"),
    [
        ("bwrap", "echo 'bwrap: No permissions' >&2; exit 1", "bwrap: No permissions"),
        ("redis-server", "echo 'Redis server v=6.0.16'", "older than 6.2"),
        ("redis-server", "echo 'Redis server v=7.0.15'; echo 'Bad directive' >&2", "built without TLS"),
    ],
)
def test_a_program_that_cannot_do_the_work_counts_as_missing(run, name, script, fault):
    result = run(name, programs={name: script})

    result.assert_outcomes(passed=1, skipped=2)
    result.stdout.fnmatch_lines([f"2 tests skipped for lack of {name} (*{fault}*"])


def test_a_strict_run_fails_without_one_of_debians_programs(run):
    result = run("bwrap", strict=True)

    result.assert_outcomes(passed=1, errors=2)
    result.stdout.fnmatch_lines(["2 tests failed for lack of bwrap *apt-get install bubblewrap*"])


@pytest.mark.slow
def test_a_strict_run_may_skip_llama_cpp(run):
    run("llama-server", "model", strict=True).assert_outcomes(passed=1, skipped=2)


@pytest.mark.slow
def test_a_misspelt_need_fails(run):
    result = run("bwarp")

    result.assert_outcomes(passed=1, errors=2)
    assert "Unknown needs: ['bwarp']" in result.stdout.str()
