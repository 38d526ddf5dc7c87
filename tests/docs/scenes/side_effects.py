from awp_celery.testing import Answer

script = [Answer(tool_calls=[("flow.refund", {"order": 7})]), "Your refund is on its way."]


def check(model, terminal):
    assert (terminal.folder / "effects.txt").read_text() == "Refunded order 7\nTexted the customer\n"
    assert (terminal.folder / "closed/case.txt").exists()
    assert len(model.calls) == 2
