"""Turns a file's bytes into text, whichever editor and system saved it."""

import codecs
import io
import re
import tokenize
from pathlib import Path

from awp_celery.errors import InvalidInput
from awp_celery.limits import Limits

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SAMPLE_BYTES = 4096
# Text without a mark is taken for UTF-16 if its even or its odd bytes hold more zeros than this share of it.
_UTF16_ZERO_SHARE = 1 / 8
# Byte sequences that are unlikely in Windows-1252, and common in another code page.
_NOT_WESTERN = re.compile(
    # Western words have an accent here and there. Whole words of high bytes are another script.
    rb"[\x80-\xff]{4,}"
    # Shift JIS, in which the second byte of a character may be ASCII.
    rb"|[\x81-\x83][\x40-\xfc][\x81-\x9f][\x40-\xfc]|(?:[\x81-\x9f][\x40-\xfc]){3}"
    # Central European letters that Windows-1252 shows as symbols.
    rb"|[a-z][\xb3\xb9\xbf][a-z]"
)
_COMMENT_LINE = re.compile(rb"^[ \t]*#.*", re.MULTILINE)
_DECLARED_ENCODING = re.compile(r"\A((?:.*\n)??[ \t\f]*#.*?coding[:=][ \t]*)[-\w.]+")
# The `surrogateescape` handler turns a byte that is not UTF-8 into U+DC00 plus its value.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


def decode(data: bytes) -> str:
    """Read UTF-8, UTF-16, UTF-32 or Windows-1252, with or without a mark. Lines end in LF. Never fails."""
    return _characters(data).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def recoded(data: bytes) -> bytes:
    """The file's text encoded as UTF-8. A file that is UTF-8 already is given back unchanged."""
    if _is_utf8(data) and not _wide_encoding(data):
        return data
    return _characters(data).encode()


def as_python_source(data: bytes) -> bytes:
    """The source in UTF-8, which Python can import. An encoding that it declares is believed if it fits."""
    if encoding := declared_encoding(data):
        data = data.decode(encoding).encode(errors="replace")
    return _DECLARED_ENCODING.sub(r"\1utf-8", decode(data)).encode()


def declared_encoding(source: bytes) -> str | None:
    """The encoding in which Python itself can read this source, if there is one."""
    try:
        encoding, _ = tokenize.detect_encoding(io.BytesIO(source).readline)
        source.decode(encoding)
    except (SyntaxError, ValueError, LookupError):
        return None
    return None if _wide_encoding(source) else encoding


def line_in_other_code_page(data: bytes) -> int | None:
    """The first line that `decode` reads as Windows-1252 though it looks like another code page."""
    if _wide_encoding(data) or _is_utf8(data):
        return None
    for found in _NOT_WESTERN.finditer(data):
        if not _is_utf8(found[0]):
            return data.count(b"\n", 0, found.start()) + 1
    return None


def refuse_other_code_page(data: bytes, name: str, *, has_comments: bool = False) -> None:
    """Raise InvalidInput if `decode` would garble the file. With `has_comments`, lines of comment are let off.

    This is for a file, such as the settings, that has no report to carry a warning.
    """
    if has_comments and not _wide_encoding(data):
        data = _COMMENT_LINE.sub(b"", data)
    if line := line_in_other_code_page(data):
        raise InvalidInput(f"{name}:{line}: This line is neither Unicode nor Windows-1252. Save it as UTF-8.")


def read_small_file(path: Path, limits: Limits) -> bytes:
    """A file's bytes. Raises LimitExceeded past `limits.yaml_bytes`, and OSError.

    It reads no further than that size limit, so it is safe on a pipe, whose size is not known.
    """
    with path.open("rb") as file:
        data = file.read(limits.yaml_bytes + 1)
    limits.check("yaml_bytes", len(data), f"The size of {path}")
    return data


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


def _is_utf8(data: bytes) -> bool:
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def _is_mostly_utf8(data: bytes) -> bool:
    """Whether this is UTF-8 with a few bytes of Windows-1252 in it, rather than Windows-1252 throughout."""
    readable = data.decode(errors="ignore")
    stray_bytes = len(data) - len(readable.encode())
    multibyte_characters = len(readable) - len(readable.encode("ascii", errors="ignore"))
    return multibyte_characters > 2 * stray_bytes


def _wide_encoding(data: bytes) -> str | None:
    """The name of the data's encoding if that is UTF-16 or UTF-32, else None."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows as zero bytes on one side of its ASCII characters.
    sample = data[:_SAMPLE_BYTES]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if len(data) % 2 or max(even_zeros, odd_zeros) <= len(sample) * _UTF16_ZERO_SHARE:
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
