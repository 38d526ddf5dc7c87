"""A new release of an SDK may bring a field that costs money unseen, so each of its fields has to be judged."""

import importlib

import pytest

from awp_celery.llm.relay.body import Body
from awp_celery.llm.relay.unbounded import unbounded_in

PARAMETERS = {
    "chat": "openai.types.chat.completion_create_params.CompletionCreateParamsStreaming",
    "responses": "openai.types.responses.response_create_params.ResponseCreateParamsStreaming",
    "messages": "anthropic.types.beta.message_create_params.MessageCreateParamsStreaming",
}
# Whatever these hold, the cost stays within what is reserved. Audio and background work need a field that is refused.
BOUNDED = """
    access_programs background_options betas billing_policy cache_control compaction diagnostics fallback_credit_token
    frequency_penalty function_call functions image include input instructions logit_bias logprobs max_completion_tokens
    max_output_tokens max_tokens max_tool_calls messages metadata modalities model moderation n output_config
    output_format parallel_tool_calls presence_penalty prompt_cache_key prompt_cache_retention reasoning
    reasoning_effort response_format safety_identifier seed server_timeout_minutes service_tier stop stop_sequences
    storage_routing store stream stream_options system temperature text thinking tool_choice top_logprobs top_p
    truncation user user_profile_id verbosity workspace_id
"""
# Only some values of these are refused.
DEAR_VALUES = {
    "prompt_cache_options": {"ttl": "12h"},
    "resumption": {"type": "enabled", "token": "t1"},
    "speed": "fast",
    "tools": [{"type": "web_search"}],
}


@pytest.mark.slow
@pytest.mark.parametrize("wire", PARAMETERS)
def test_each_field_of_the_sdks_is_known_to_be_bounded_or_is_refused(wire):
    module, _, name = PARAMETERS[wire].rpartition(".")
    fields = set(getattr(importlib.import_module(module), name).__annotations__)

    def is_refused(field):
        return unbounded_in(Body(wire, {"model": "any", field: DEAR_VALUES.get(field, "something")}))

    assert "model" in fields
    assert [field for field in sorted(fields - set(BOUNDED.split())) if not is_refused(field)] == []
