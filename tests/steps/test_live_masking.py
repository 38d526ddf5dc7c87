import json
import random
from urllib.parse import quote

import pytest

from awp_celery.limits import Limits
from awp_celery.steps.model_calls.live import ArrivingText
from awp_celery.tools.secrets import Secrets

SECRETS = ['pa"ss wörd/1', "abcabcabd", "abd-and-more", "key-😀-key"]


def shown(chunks, secrets):
    arriving = ArrivingText(lambda: secrets)
    pieces = []
    for chunk in chunks:
        arriving.add(chunk)
        pieces.append(arriving.take(False))
    return [*pieces, arriving.take(True)]


def in_halves(text):
    """The text with each character that needs a surrogate pair as two, as a server's JSON may split it."""
    return text.replace("😀", "\ud83d\ude00")


@pytest.mark.parametrize("seed", range(5))
def test_however_text_is_cut_it_is_masked_as_it_would_be_whole(seed):
    secrets = Secrets([], Limits())
    secrets.mask(SECRETS)
    forms = [form(each) for each in SECRETS for form in (str, json.dumps, repr, lambda s: quote(s, safe=""))]
    words = [*forms, *(form[:-2] for form in forms), "abc", " ", "😀", "-and-more"]
    chance = random.Random(seed)
    for _ in range(60):
        text = "".join(chance.choices(words, k=6))
        sent = in_halves(text)
        cuts = sorted(chance.choices(range(len(sent)), k=chance.choice([2, 10, 200])))
        chunks = [sent[start:end] for start, end in zip([0, *cuts], [*cuts, None], strict=True)]

        assert "".join(shown(chunks, secrets.masked_values)) == secrets.redact(text)


def test_only_what_may_be_a_secret_is_held_back():
    assert shown(["It is s3", "nsible, s3c", "ret!"], ["s3cret"]) == [
        "It is ",
        "s3nsible, ",
        "[redacted]!",
        "",
    ]


def test_half_a_character_is_never_shown():
    assert shown(["a\ud83d", "\ude00", "\ud83d"], []) == ["a", "😀", "", "\ufffd"]
