"""Finds a paragraph that nearly repeats an earlier one, without comparing every pair."""

from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations, pairwise

from awp_celery.engine.simhash import WORD, simhash

_LEAST_WORDS = 20
_MOST_BITS = 6
# Six differing bits leave two of a hash's eight bytes whole, so near hashes agree in one of these bands.
_BANDS = [0xFF << 8 * first | 0xFF << 8 * second for first, second in combinations(range(8), 2)]
# Common words pull the hashes of one language together. This keeps a crowded band from making it quadratic.
_MOST_IN_BAND = 8

_Pairs = frozenset[int]


def first_repeat(paragraphs: Iterable[str]) -> str | None:
    seen: set[str] = set()
    texts: list[str] = []
    hashes: list[int] = []
    bands: list[dict[int, list[int]]] = [defaultdict(list) for _ in _BANDS]
    pairs: dict[int, _Pairs] = {}

    def word_pairs(index: int) -> _Pairs:
        if index not in pairs:
            pairs[index] = frozenset(map(hash, pairwise(texts[index].split())))
        return pairs[index]

    for paragraph in paragraphs:
        words = WORD.findall(paragraph.lower())
        if len(words) < _LEAST_WORDS:
            continue
        if (text := " ".join(words)) in seen:
            return paragraph
        own, index = simhash(text), len(texts)
        seen.add(text)
        texts.append(text)
        hashes.append(own)
        candidates: set[int] = set()
        for band, mask in zip(bands, _BANDS, strict=True):
            members = band[own & mask]
            candidates.update(members[-_MOST_IN_BAND:])
            members.append(index)
        near = (other for other in candidates if (own ^ hashes[other]).bit_count() <= _MOST_BITS)
        if any(_alike(word_pairs(index), word_pairs(other)) for other in near):
            return paragraph
    return None


def _alike(first: _Pairs, second: _Pairs) -> bool:
    """Long paragraphs on different subjects can have near hashes, so the wording must agree too."""
    return 2 * len(first & second) > max(len(first), len(second))
