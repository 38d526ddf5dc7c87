"""The README: its first program alone and on a fleet, and the folder that `init` writes."""

SENTENCE = "Air scatters blue light more than red."


def script(call):
    if "Cut the writer's answer" in call.system:
        return SENTENCE
    if "Answer the question." in call.system:
        return "Sunlight has every colour, and air scatters blue the most."
    return {"draft": SENTENCE, "answer": SENTENCE, "confidence": 0.9}


def check(model, terminal):
    programs, agents_in_each = 3, 2

    assert [call.model for call in model.calls] == ["gpt-6.1-terra"] * programs * agents_in_each
    assert "Sunlight has every colour" in model.calls[1].text
    assert terminal.output.splitlines().count(SENTENCE) == 2
    assert "(my-team) is complete." in terminal.output
