"""The run under the low cap sends nothing, and its retry makes each agent's call once."""

script = ["Air scatters blue light more than red light.", "Air scatters blue."]


def check(model, terminal):
    draft, edit = model.calls

    assert "Answer in one paragraph." in draft.system
    assert script[0] in edit.text
    assert f"is complete. {model.billed_tokens:,} tokens" in terminal.output
