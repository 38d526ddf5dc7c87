"""The library's agent refunds an order, and both of its calls go through the worker."""

from awp_celery.testing import Answer

script = [Answer(tool_calls=[("refund", {"order": 1234})]), "Order 1234 is refunded."]


def check(model, terminal):
    _, after_the_refund = model.calls

    assert after_the_refund.tool_results == ["refunded"]
    # The library sends no output cap of its own, so this one is the worker's.
    assert all(call.max_tokens for call in model.calls)
    assert f"is complete. {model.billed_tokens:,} tokens" in terminal.output
