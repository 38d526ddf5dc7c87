"""Text from a model or a file, made safe for a terminal."""

import re

# Control characters other than tab and newline, marks that change the direction of text, and lone surrogates.
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def plain(text: str) -> str:
    """The text, with each character that a terminal would act on written as an escape.

    The escapes are JSON's, so a JSON document keeps its value.
    """
    return _CONTROL.sub(lambda found: f"\\u{ord(found[0]):04x}", text)
