script = "It left our warehouse today."


def check(model, terminal):
    (call,) = model.calls
    assert "Where is my parcel" in call.text
