"""Gives an upper bound on the input tokens that a request is billed.

A token covers at least one byte, so text is counted in UTF-8 bytes. The allowances cover what
providers and chat templates put around it. A picture is counted by its pixels.
"""

import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from awp_celery.json_object import Json
from awp_celery.llm import pictures
from awp_celery.llm.facts import ModelFacts, PictureCost
from awp_celery.llm.types import ChatMessage, Request, Usage
from awp_celery.llm.wires import common, tool_schemas
from awp_celery.llm.wires.tool_names import DIGEST_LENGTH
from awp_celery.sized_cache import cached_by_text

# The allowances, in tokens.
_PER_REQUEST = 96  # the template's own system prompt; about 70 tokens for gpt-oss
_PER_MESSAGE = 8  # role markers
_PER_TOOL_MESSAGE = 32  # the tags around a call or a result
_PER_PICTURE = 32  # the tags around it
_PICTURE_MESSAGE = 96  # the message in which Chat Completions carries a tool's pictures
_PER_ARGUMENT = 16  # templates that give each argument its own tags
_PER_TOOL = 64 + DIGEST_LENGTH  # the wrapping of a definition, and a lengthened name
TOOL_INSTRUCTIONS = 850  # the provider's hidden prompt on how to call tools
TOOL_CHOICE_CHANGE = 300  # that prompt differs from one tool_choice to another
_FORMAT_INSTRUCTIONS = 200  # the same for a schema
_PER_SHARED_PIECE = 2  # its first and last token may be cut differently beside other text
_USUAL_CONTEXT = 200_000  # for a model whose own is not known
_SCHEMA_RULES = ("openai", "anthropic", "all")
_ENCODER = json.JSONEncoder(ensure_ascii=False, default=str, skipkeys=True)
_UNKNOWN_MODEL = ModelFacts()
_TEXT_ONLY = ModelFacts(context=1, picture_cost=PictureCost(most=0))
# A clause, with the punctuation that ends it.
_PIECE = re.compile(r"[^.!?;,\n。！？；，、]*[.!?;,\n。！？；，、]*")


def prompt_bound(
    request: Request, previous: tuple[int, Usage] | None = None, facts: ModelFacts = _UNKNOWN_MODEL
) -> int:
    """The most input tokens that the request can be billed.

    `previous` tightens the bound. It is the message count and reported usage of an earlier turn that this request
    extends, which must have gone to the same model with the same tools and schema.
    """
    sizes = [_message_bound(message, facts) for message in request.messages]
    bound = _PER_REQUEST + sum(sizes) + _format_bound(request) + _tools_bound(request)
    if previous is None:
        return bound
    count, usage = previous
    if not 0 < count <= len(sizes) or usage.input_tokens <= 0:
        return bound
    from_previous = usage.input_tokens + sum(sizes[count:])
    if request.tools:
        from_previous += TOOL_CHOICE_CHANGE
    return min(bound, from_previous)


def text_size(request: Request) -> int:
    """The bound on a request's text alone, without its pictures and documents."""
    return prompt_bound(request, None, _TEXT_ONLY)


def bound_from_sample(
    request: Request, sample: Iterable[ChatMessage], sample_tokens: int, facts: ModelFacts = _UNKNOWN_MODEL
) -> int:
    """Bound the request's input by that of another, whose messages were `sample` and were billed `sample_tokens`.

    The other must have gone to the same model, with the same tools and schema. The text that both have can then take
    no more than `sample_tokens`, and only the rest is counted in bytes.
    """
    shared = _pieces(request.messages) & _pieces(sample)
    saved = 0
    for piece, times in shared.items():
        piece_bytes = len(piece.encode(errors="replace"))
        saved += times * max(0, piece_bytes - _PER_SHARED_PIECE)
    in_bytes = _PER_REQUEST + sum(_message_bound(message, facts) for message in request.messages)
    return sample_tokens + in_bytes - saved


def _pieces(messages: Iterable[ChatMessage]) -> Counter[str]:
    """Count the clauses of the prompts. A name or a number that differs then spoils only its own clause."""
    pieces: Counter[str] = Counter()
    for message in messages:
        if message["role"] in ("system", "user"):
            pieces.update(_PIECE.findall(message["content"]))
    return pieces


def _format_bound(request: Request) -> int:
    bound = 0
    if request.wants_json:
        bound += _PER_MESSAGE + len(common.JSON_HINT)
    if request.schema is not None:
        bound += _FORMAT_INSTRUCTIONS + _json_size(request.schema)
    return bound


def _tools_bound(request: Request) -> int:
    if not request.tools:
        return 0
    bound = TOOL_INSTRUCTIONS
    for tool in request.tools:
        schema_size = _schema_bound(json.dumps(tool.parameters, default=str, skipkeys=True))
        bound += _PER_TOOL + _json_size([tool.name, tool.description]) + schema_size
    return bound


@cached_by_text
def _schema_bound(schema_text: str) -> int:
    """The largest size in which a tool's schema is sent. One that is reshaped for a provider may grow."""
    schema = json.loads(schema_text)
    return max(_json_size(tool_schemas.as_sent(schema, rules)) for rules in _SCHEMA_RULES)


def _message_bound(message: ChatMessage, facts: ModelFacts) -> int:
    bound = _text_bound(message)
    if message["role"] == "tool" and ("pictures" in message or "parts" in message):
        bound += _PICTURE_MESSAGE + bytes_of(message["call_id"])
    for picture in message.get("pictures", ()):
        caption = bytes_of(pictures.caption_of(picture))
        bound += _PER_PICTURE + caption + facts.picture_cost.most_tokens(picture["pixels"])
    for part in message.get("parts", ()):
        bound += part_bound(part, facts)
    return bound


def part_bound(part: Json, facts: ModelFacts) -> int:
    """The most that a content part adds to the text of its message."""
    kind = part.get("type")
    if kind == "text":
        return _PER_MESSAGE
    if kind == "image_url":
        given = part.get("image_url")
        url = given.get("url") if isinstance(given, dict) else given
        return _PER_PICTURE + facts.picture_cost.most_tokens(pictures.pixels_in_url(str(url)))
    if kind == "input_audio":
        return _json_size(part)
    # A document's size says nothing of its pages, and one that is named by its id has no size at all.
    return facts.context or _USUAL_CONTEXT


def _text_bound(message: ChatMessage) -> int:
    content = message["content"] or common.EMPTY
    if message["role"] == "tool":
        # Some templates quote a result as a JSON string.
        return _PER_TOOL_MESSAGE + bytes_of(message["call_id"]) + _json_size(content)
    bound = _PER_MESSAGE + bytes_of(content)
    for call in message.get("tool_calls", ()):
        most_arguments = call["arguments"].count('":')
        bound += _PER_TOOL_MESSAGE + DIGEST_LENGTH + _json_size(call) + _PER_ARGUMENT * most_arguments
    if reasoning := message.get("reasoning"):
        bound += _PER_MESSAGE + max(_json_size(reasoning["data"]), int(reasoning["tokens"]))
    return bound


def _json_size(value: object) -> int:
    return bytes_of(_ENCODER.encode(value))


def bytes_of(text: str) -> int:
    """The most tokens that a text can have."""
    if text.isascii():
        return len(text)
    # Some tokenizers normalise first, which can turn one character into eighteen.
    forms = (text, unicodedata.normalize("NFKC", text))
    return max(len(form.encode(errors="replace")) for form in forms)
