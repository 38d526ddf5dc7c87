script = ["We are closed on Friday, all day long.", "Closed on Friday."]


def check(model, terminal):
    draft, final = model.calls
    assert "Draft the notice." in draft.text
    assert script[0] in final.text
