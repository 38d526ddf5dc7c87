"""64-bit fingerprints that differ in few bits when two texts share most of their words."""

import re
from collections import Counter
from collections.abc import Iterable
from hashlib import blake2b

BITS = 64
_ASCII_WORD = re.compile(r"[A-Za-z0-9']+")

# One lane of a wide integer counts each bit, so a word costs one addition instead of 64.
_LANE = 32
_SPREAD = [sum((byte >> bit & 1) << bit * _LANE for bit in range(8)) for byte in range(256)]


def simhash(text: str) -> int:
    """The hash as AWP defines it, which sees ASCII words alone. Text with no such word gives 0."""
    return simhash_of_words(_ASCII_WORD.findall(text.lower()))


def simhash_of_words(words: Iterable[str]) -> int:
    """Each bit is the majority's, among the hashes of the words."""
    counts = Counter(words)
    lanes = sum(_spread(word) * count for word, count in counts.items())
    total, mask = counts.total(), (1 << _LANE) - 1
    return sum(1 << bit for bit in range(BITS) if 2 * (lanes >> bit * _LANE & mask) > total)


def similarity(a: int, b: int) -> float:
    return 1 - (a ^ b).bit_count() / BITS


def _spread(word: str) -> int:
    lanes = 0
    for byte in blake2b(word.encode(), digest_size=BITS // 8).digest():
        lanes = lanes << 8 * _LANE | _SPREAD[byte]
    return lanes
