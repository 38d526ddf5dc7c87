script = []


def check(model, terminal):
    """The page's tests bring their own model, so no provider is asked."""
    assert model.calls == []
