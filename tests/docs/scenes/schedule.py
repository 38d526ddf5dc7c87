script = "Keep each change small."


def check(model, terminal):
    assert model.calls
    assert all("Code review" in call.text for call in model.calls)
