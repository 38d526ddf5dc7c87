"""One server stands in for both Ollama and vLLM. Each gets the model's own name, and no key."""

from awp_celery.testing import Answer

MODEL_PORTS = [8000]
CONTEXT_TOKENS = 4096


def script(call):
    if call.tools:
        return Answer(tool_calls=[(call.tools[0], {})])
    return "Air scatters blue light most."


def check(model, terminal):
    _, to_ollama, _ = model.calls

    assert [call.model for call in model.calls] == ["qwen3", "qwen3", "Qwen/Qwen3-8B"]
    assert not any("authorization" in call.headers for call in model.calls)
    assert to_ollama.input_tokens + to_ollama.max_tokens <= CONTEXT_TOKENS
