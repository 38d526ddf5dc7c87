"""The table of models: finding a name's row, overriding it, and keeping our own texts to models in service."""

import re
from dataclasses import fields, replace
from datetime import date, timedelta
from pathlib import Path

import pytest

from awp_celery.errors import InvalidInput
from awp_celery.llm.facts import NOTICE, ModelFacts, retirement_warning
from awp_celery.llm.model_lookup import facts_of
from awp_celery.llm.model_table import CHECKED_ON, MODELS
from awp_celery.llm.routing import route
from awp_celery.llm.types import ModelError
from awp_celery.settings import ModelOverride, Settings, load_settings

ROOT = Path(__file__).parents[2]


def test_each_row_is_found_by_its_name():
    assert {name: facts_of(name, {}) for name in MODELS} == MODELS


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("anthropic/claude-sonnet-4.5:nitro", "claude-sonnet-4-5"),
        ("claude-opus-4-5-20251101", "claude-opus-4-5"),
        ("claude-opus-4-5@20251101", "claude-opus-4-5"),
        ("aws/us.anthropic.claude-sonnet-4-5-20250929-v1:0", "claude-sonnet-4-5"),
        ("claude-3-5-haiku-latest", "claude-3-5"),
        ("openai/gpt-5-mini", "gpt-5-mini"),
        ("GPT-5-mini-2025-08-07", "gpt-5-mini"),
        ("ft:gpt-4o-mini-2024-07-18:acme::a1b2", "gpt-4o-mini"),
        ("gpt-4o-2024-05-13", "gpt-4o-2024-05-13"),
        ("gpt-5.2-chat-latest", "gpt-5.2-chat"),
        ("gemini/models/gemini-3.1-pro-preview", "gemini-3.1-pro"),
    ],
)
def test_a_name_is_found_however_its_host_spells_it(name, row):
    assert facts_of(name, {}) == MODELS[row]


@pytest.mark.parametrize(
    ("name", "row"),
    [
        ("gpt-7", "gpt-6.3-astra"),
        ("gpt-5.7-terra", "gpt-6.1-terra"),
        ("gpt-7-pro", "gpt-5.5-pro"),
        ("gpt-6-luna-healthcare", "gpt-6-luna"),
        ("gpt-5-search-api", "gpt-5"),
        ("claude-sonnet-4-9", "claude-opus-5-6"),
        ("google/gemini-5-xenon", "gemini-4-neon"),
        ("x-ai/grok-5", "grok-4.7"),
    ],
)
def test_an_unknown_model_is_like_the_newest_of_its_family_and_has_no_last_day(name, row):
    assert facts_of(name, {}) == replace(MODELS[row], last_day=None, successor=None)


@pytest.mark.parametrize(
    "name", ["scripted", "one", "open-model", "", "llama3:8b", "gptq-model", "qwen3-coder"]
)
def test_any_other_name_has_the_defaults(name):
    assert facts_of(name, {}) == ModelFacts()


@pytest.mark.parametrize(
    "name",
    ["ollama/gpt-oss:20b", "Qwen/Qwen3-32B", "nvidia/nemotron-3-super-120b-a12b", "ollama/deepseek-v4-flash"],
)
def test_an_open_model_thinks_and_its_server_sets_its_context(name):
    facts = route(name, None, {"OPENROUTER_API_KEY": "key"}).facts
    assert (facts.thinks, facts.context, facts.wire) == ("by_default", None, None)


def test_an_operator_can_override_every_fact():
    assert set(ModelOverride.model_fields) == {"like", *(field.name for field in fields(ModelFacts))}


def test_overrides_apply_key_by_key_and_the_most_particular_wins():
    overrides = Settings(
        models={
            "far/claude-opus-5.5": {"context": 3},
            "claude-opus-5-5": {"context": 2, "output_limit": 2},
            "far/*": {"context": 1, "output_limit": 1, "thinks": "never"},
        }
    ).models
    row = MODELS["claude-opus-5-5"]
    assert facts_of("far/claude-opus-5.5", overrides) == replace(
        row, context=3, output_limit=2, thinks="never"
    )
    assert facts_of("claude-opus-5-5", overrides) == replace(row, context=2, output_limit=2)
    assert facts_of("claude-opus-5", overrides) == MODELS["claude-opus-5"]


def test_a_settings_file_says_what_a_deployment_is_like(tmp_path, monkeypatch):
    file = tmp_path / "settings.yaml"
    file.write_text(
        "models:\n  prod: {like: gpt-6.1-terra, efforts: [], takes_schema: false, last_day: 2030-01-02}"
    )
    monkeypatch.setenv("AWP_CONFIG", str(file))
    expected = replace(MODELS["gpt-6.1-terra"], efforts=(), takes_schema=False, last_day=date(2030, 1, 2))
    assert facts_of("azure/prod", load_settings().models) == expected


def test_a_misspelt_key_or_likeness_is_named(monkeypatch):
    monkeypatch.setenv("AWP_MODELS", '{"prod": {"contxt": 5}}')
    with pytest.raises(InvalidInput, match=r"models\.prod\.contxt\. Did you mean `context`"):
        load_settings()
    with pytest.raises(ModelError, match=r"like 'gtp-6\.1-terra'.*Did you mean `gpt-6\.1-terra`"):
        facts_of("prod", {"prod": ModelOverride(like="gtp-6.1-terra")})


def test_the_warning_starts_before_the_last_day_and_spells_the_successor_as_the_host_does():
    model = "anthropic/claude-sonnet-4.5"
    facts = facts_of(model, {})
    day = timedelta(days=1)
    assert retirement_warning(model, facts, facts.last_day - NOTICE - day) is None
    assert "will be shut down" in retirement_warning(model, facts, facts.last_day - NOTICE)
    assert retirement_warning(model, facts, facts.last_day + day) == (
        "Model 'anthropic/claude-sonnet-4.5' was shut down by its maker on 2026-11-30. "
        "Unless your provider serves it for longer, use 'anthropic/claude-sonnet-5.5'."
    )


def test_each_successor_has_a_row_and_no_end():
    successors = {facts.successor for facts in MODELS.values() if facts.last_day}
    assert {MODELS[name].last_day for name in successors} == {None}


def test_docs_and_examples_name_only_models_in_service():
    files = [ROOT / "README.md", ROOT / "docker-compose.yml"]
    for folder in ("docs", "examples", "config", "workers", "awp_celery"):
        files += [path for path in (ROOT / folder).rglob("*") if path.suffix in (".md", ".yaml", ".py")]
    named = set()
    for path in files:
        if path.name != "model_table.py":
            names = re.findall(r"\b(?:gpt|claude|gemini)-[\w.-]*\w|(?<=-m )o\d[\w-]*", path.read_text())
            named |= {(str(path.relative_to(ROOT)), name) for name in names}
    assert ("README.md", "gpt-6.1-terra") in named
    ending = [each for each in named if retirement_warning(each[1], facts_of(each[1], {}), CHECKED_ON)]
    assert ending == []
