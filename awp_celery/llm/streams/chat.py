"""Assembles the chunks of a Chat Completions stream into a completion."""

from awp_celery.json_object import Json
from awp_celery.llm import strict_json
from awp_celery.llm.streams.assembler import Assembler, Growing, given

_HEAD_FIELDS = ("id", "created", "model", "provider", "service_tier", "system_fingerprint")
# The fields of a message, beside its content, whose text arrives in pieces.
_TEXT_FIELDS = ("refusal", "reasoning", "reasoning_content")
# By the type of one of OpenRouter's `reasoning_details`: its field that arrives in pieces. Any other type comes whole.
_TEXT_OF_DETAIL = {"reasoning.text": "text", "reasoning.summary": "summary"}


class ChatAssembler(Assembler):
    """A reply is finished by its `finish_reason`, or by `[DONE]` on a server that gives none."""

    def __init__(self) -> None:
        super().__init__()
        self._head: Json = {}
        self._has_choice = False
        self._message = Growing({"role": "assistant", "content": None})
        self._calls = _ToolCalls()
        self._details: list[Growing] = []
        self._finish_reason: object = None
        self._usage: object = None
        self._usage_is_final = False

    def end(self) -> None:
        self.finished = self.ended = self._usage_is_final = True

    def _add(self, event: Json) -> str:
        for key in _HEAD_FIELDS:
            if event.get(key):
                self._head[key] = event[key]
        text = ""
        for choice in event.get("choices") or ():
            if not choice.get("index"):  # Only one choice is ever asked for.
                text += self._add_choice(choice)
        # Groq has a field of its own for the counts.
        if usage := event.get("usage") or (event.get("x_groq") or {}).get("usage"):
            self._usage = usage
            self._usage_is_final = self.finished
        return text

    def _add_choice(self, choice: Json) -> str:
        self._has_choice = True
        delta = choice.get("delta")
        if delta is None and not self.began:  # A gateway may send the whole completion as one event.
            delta = choice.get("message")
        text = self._add_delta(delta or {})
        reason = choice.get("finish_reason")
        if choice.get("error") or reason == "error":
            self.fail(choice.get("error") or "generation failed")
        elif reason:
            self._finish_reason = reason
            self.finished = True
        return text

    def _add_delta(self, delta: Json) -> str:
        written = {key: value for key, value in delta.items() if value and key != "role"}
        if text := _text_of(written.get("content", "")):
            self._message.append("content", text)
        for key in _TEXT_FIELDS:
            if isinstance(delta.get(key), str):
                self._message.append(key, delta[key])
        for piece in written.get("tool_calls", ()):
            self._calls.add(piece)
        for piece in written.get("reasoning_details", ()):
            self._add_detail(piece)
        if "extra_content" in written:
            self._message.fields["extra_content"] = written["extra_content"]
        if not written.keys().isdisjoint(("content", "tool_calls", "reasoning_details", *_TEXT_FIELDS)):
            # The model is writing, so any ending or count that came before this was not the last.
            self.began = True
            self.finished = False
            self._usage = None
        return text

    def _add_detail(self, piece: Json) -> None:
        text_field = _TEXT_OF_DETAIL.get(piece.get("type", ""))
        if not text_field or not self._details or not _continues(self._details[-1].fields, piece):
            self._details.append(Growing(piece))
            return
        detail = self._details[-1]
        detail.append(text_field, piece.get(text_field) or "")
        detail.fields |= {key: value for key, value in piece.items() if value and key != text_field}

    def _body(self) -> Json:
        message = self._message.whole()
        if calls := self._calls.whole():
            message["tool_calls"] = calls
        if self._details:
            message["reasoning_details"] = [detail.whole() for detail in self._details]
        choice = {"index": 0, "message": message, "finish_reason": self._finish_reason}
        body = self._head | {"object": "chat.completion", "choices": [choice] if self._has_choice else []}
        if self._usage and self._usage_is_final:
            body["usage"] = self._usage
        return body


def _continues(detail: Json, piece: Json) -> bool:
    """Whether a piece of reasoning belongs to the detail before it. A signature closes a detail."""
    if detail.get("signature") and piece.get("text"):
        return False
    return detail.get("type") == piece["type"] and detail.get("index") == piece.get("index")


def _text_of(content: object) -> str:
    if isinstance(content, str):
        return content
    if isinstance(content, list):  # Mistral's thinking models send parts.
        return "".join(part["text"] for part in content if part.get("type") == "text")
    return strict_json.dumps(content)  # Workers AI parses whatever looks like JSON.


class _ToolCall:
    def __init__(self) -> None:
        self.fields: Json = {"type": "function"}
        self.function = Growing({"arguments": ""})

    @property
    def has_whole_arguments(self) -> bool:
        try:
            return isinstance(strict_json.loads(self.function.whole()["arguments"]), dict)
        except ValueError:
            return False


class _ToolCalls:
    """Sorts the pieces of tool calls. Servers leave out `index` or `id`, repeat them, or give all calls the same."""

    def __init__(self) -> None:
        self._calls: list[_ToolCall] = []
        self._latest_at_index: dict[int, _ToolCall] = {}
        self._latest_with_id: dict[str, _ToolCall] = {}

    def add(self, piece: Json) -> None:
        function = piece.get("function") or {}
        arguments = function.get("arguments")
        if not isinstance(arguments, str):
            arguments = "" if arguments is None else strict_json.dumps(arguments)
        call = self._continued_by(piece, function.get("name"), arguments)
        if call is None:
            call = _ToolCall()
            self._calls.append(call)
            if piece.get("index") is not None:
                self._latest_at_index[piece["index"]] = call
        if piece.get("id") and "id" not in call.fields:
            call.fields["id"] = piece["id"]
            self._latest_with_id[piece["id"]] = call
        if function.get("name"):
            call.function.fields["name"] = function["name"]
        call.function.append("arguments", arguments)
        # Gemini's signature comes in `extra_content`.
        call.fields |= given({"extra_content": piece.get("extra_content")})

    def _continued_by(self, piece: Json, name: str | None, arguments: str) -> _ToolCall | None:
        """The call that a piece belongs to, or None if it opens one."""
        call_id = piece.get("id")
        latest = self._calls[-1] if self._calls else None
        if piece.get("index") is not None:
            call = self._latest_at_index.get(piece["index"])
        else:
            call = self._latest_with_id.get(call_id or "", latest)
        if call is None or not name or "name" not in call.function.fields:
            return call
        # The piece names a tool, as the first of a call does. But some servers repeat the name in every piece.
        if name != call.function.fields["name"]:
            return None
        if call_id and call_id != call.fields.get("id", call_id):
            return None
        opens_arguments = arguments.lstrip().startswith("{")
        return None if opens_arguments and call.has_whole_arguments else call

    def whole(self) -> list[Json]:
        return [call.fields | {"function": call.function.whole()} for call in self._calls]
