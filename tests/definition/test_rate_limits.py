"""The specification's forms of rate limits."""

from awp_celery.definition.models.capabilities import calls_per_minute
from awp_celery.definition.syntax import rule_names
from tests.definition.support import ONE_NODE, load, warnings


def test_the_specifications_section_is_on_and_limits_only_what_it_names():
    section = """security:
      rate_limiting:
        per_agent: {max_calls_per_minute: 7, max_tokens_per_minute: 900}
        per_tool:
          max_calls_per_minute: 20
          overrides: {file.read: {max_calls_per_minute: 3}}
    """
    workflow = load(ONE_NODE + section)
    rules = workflow.manifest.security.rate_limit

    assert (rules.enabled, rules.max_calls_per_minute, workflow.warnings) == (True, 0, ())
    assert (rules.per_agent.max_llm_calls_per_minute, rules.per_agent.max_calls_per_minute) == (7, None)
    assert [calls_per_minute(rules.for_tool(tool)) for tool in ("file.read", "file.list")] == [3, 20]


def test_a_misspelt_rate_of_a_tool_is_named():
    section = "security: {rate_limit: {enabled: true, per_tool: {file.read: {max_per_minit: 3}}}}"
    (warning,) = warnings(load(ONE_NODE + section), rule_names.UNKNOWN_KEY)

    assert "max_per_minute" in warning.remedy
