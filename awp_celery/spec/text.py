"""The one place where bytes become text."""

import codecs
import re

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 4096
# Western words have an accent here and there. Whole words of high bytes are another script.
_OTHER_SCRIPT = re.compile(rb"[\x80-\xff]{4}")
# The `surrogateescape` handler turns a byte that is not UTF-8 into U+DC00 plus its value.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


def decode(data: bytes) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, with or without a mark. Lines end in LF. Never fails."""
    return _characters(data).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def line_in_other_code_page(data: bytes) -> int | None:
    """The first line that `decode` reads as Windows-1252 though it looks like another script."""
    if _wide_encoding(data) or _is_mostly_utf8(data):
        return None
    found = _OTHER_SCRIPT.search(data)
    return data.count(b"\n", 0, found.start()) + 1 if found else None


def _characters(data: bytes) -> str:
    if wide := _wide_encoding(data):
        return data.decode(wide, errors="replace")
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode()
    except UnicodeDecodeError:
        if _is_mostly_utf8(data):
            return data.decode(errors="surrogateescape").translate(_STRAY_BYTES)
        return data.decode("cp1252", errors="replace")


def _is_mostly_utf8(data: bytes) -> bool:
    readable = data.decode(errors="ignore")
    stray_bytes = len(data) - len(readable.encode())
    multibyte_characters = len(readable) - len(readable.encode("ascii", errors="ignore"))
    return stray_bytes == 0 or multibyte_characters > 2 * stray_bytes


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as zero bytes on one side of its ASCII characters.
    sample = data[:_SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if len(data) % 2 or max(even, odd) * 8 <= len(sample):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"
