script = "coffee"


def check(model, terminal):
    assert len(model.calls) == 1
