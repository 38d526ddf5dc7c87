"""The built-in agent: ask the model, and ask again until the answer keeps its contract."""

from awp_celery.engine.events import Json
from awp_celery.llm.json_reply import UnreadableReply, read_json
from awp_celery.llm.types import Message, Reply, Request
from awp_celery.steps import prompts
from awp_celery.steps.assignments import Assignment
from awp_celery.steps.calls import ModelCalls
from awp_celery.steps.context import failure
from awp_celery.steps.contract import Contract


def converse(calls: ModelCalls, assignment: Assignment, system: str, user: str) -> Json:
    contract, model = assignment.contract, assignment.model
    messages: list[Message] = [
        {"role": "system", "content": prompts.join(system, assignment.rules)},
        {"role": "user", "content": user},
    ]
    asks_left = contract.validation.max_retries
    previous = None
    while True:
        request = Request(tuple(messages), schema=contract.schema, json=True, temperature=model.temperature)
        reply = calls.ask(model, request, previous)
        if reply.ending == "refusal":
            raise failure("provider_error", f"The model refused to answer: {reply.text[:500]}")
        result, problem = _read(reply, contract)
        if result is not None and problem is None:
            return result
        if not asks_left:
            return contract.last_word(result, problem or "", reply.text)
        asks_left -= 1
        previous = (len(messages), reply.usage) if reply.usage else None
        again = contract.validation.retry_prompt or f"Correct it. {prompts.JSON_ONLY}"
        messages.append({"role": "assistant", "content": reply.text or "(nothing)"})
        messages.append({"role": "user", "content": f"That answer cannot be used: {problem} {again}"})


def _read(reply: Reply, contract: Contract) -> tuple[Json | None, str | None]:
    try:
        result = read_json(reply.text)
    except UnreadableReply:
        if reply.ending == "length":
            return None, "It was cut off at the output cap (max_tokens), so it has to be shorter."
        return None, "It is not a JSON object."
    return result, contract.problem(result)
