from awp_celery.testing import Answer

script = [Answer(tool_calls=[("flow.refund", {"order": 7, "dollars": 40})]), "Your refund is on its way."]


def check(model, terminal):
    _, after_the_approval = model.calls
    assert "Paid $40 for order 7." in after_the_approval.text
