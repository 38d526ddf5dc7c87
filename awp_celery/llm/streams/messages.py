"""Assembles the events of a Messages stream into a message."""

from awp_celery.json_object import Json
from awp_celery.llm import strict_json
from awp_celery.llm.streams.assembler import Assembler, Growing, given

# By the type of a delta: the field that it adds to, and the type of a block that has that field.
_DELTAS = {
    "text_delta": ("text", "text"),
    "thinking_delta": ("thinking", "thinking"),
    "signature_delta": ("signature", "thinking"),
    "input_json_delta": ("partial_json", "tool_use"),
}


class MessagesAssembler(Assembler):
    """A reply is finished by its `stop_reason`. A tool's `input` that is no whole JSON object stays the text it was."""

    def __init__(self) -> None:
        super().__init__()
        self._message: Json = {}
        self._blocks: list[Growing] = []
        self._block_at: dict[object, Growing] = {}
        self._usage: Json = {}
        self._usage_is_final = False

    def _add(self, event: Json) -> str:
        match event.get("type"):
            case "content_block_delta":
                return self._add_delta(event.get("index"), event["delta"])
            case "content_block_start":
                return self._open_block(event.get("index"), event["content_block"])
            case "message_start":
                self._message = dict(event["message"])
                self._usage = dict(self._message.pop("usage", None) or {})
                blocks = self._message.pop("content", None) or ()
                return "".join(self._open_block(index, block) for index, block in enumerate(blocks))
            case "message_delta":
                self._message |= given(event.get("delta") or {})
                self.finished = bool(self._message.get("stop_reason"))
                self._count(event.get("usage") or {})
            case "message_stop":
                self.finished = self.ended = True
        return ""

    def _open_block(self, index: object, block: Json) -> str:
        self.began = True
        self._block_at[index] = Growing(block)
        self._blocks.append(self._block_at[index])
        return str(block.get("text") or "")

    def _add_delta(self, index: object, delta: Json) -> str:
        if delta["type"] == "citations_delta":
            fields = self._block_at[index].fields
            fields["citations"] = [*(fields.get("citations") or ()), delta["citation"]]
        if delta["type"] not in _DELTAS:
            return ""
        field, block_type = _DELTAS[delta["type"]]
        if index not in self._block_at:
            self._open_block(index, {"type": block_type})
        piece: str = delta[field]
        self._block_at[index].append(field, piece)
        return piece if field == "text" else ""

    def _count(self, usage: Json) -> None:
        """Take in counts, which are totals so far. Gateways fill in a zero for one that they gave at the start."""
        for key, count in given(usage).items():
            if count or key not in self._usage:
                self._usage[key] = count
        self._usage_is_final = usage.get("output_tokens") is not None

    def _body(self) -> Json:
        body = self._message | {"content": [_whole_block(block) for block in self._blocks]}
        if self.finished and self._usage_is_final:
            body["usage"] = self._usage
        return body

    def size(self) -> int:
        # Counts that are not final are held too, though the body lacks them.
        return super().size() + len(strict_json.dumps(self._usage))


def _whole_block(growing: Growing) -> Json:
    block = growing.whole()
    if written := block.pop("partial_json", ""):
        try:
            parsed = strict_json.loads(written)
        except ValueError:
            parsed = None
        block["input"] = parsed if isinstance(parsed, dict) else written
    return block
