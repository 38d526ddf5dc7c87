"""Finds a paragraph that nearly repeats an earlier one, without comparing every pair.

Each paragraph gets a 64-bit simhash, which differs in few bits between similar texts. A *band* is two of a hash's
eight bytes. A paragraph is compared only with the earlier ones that agree with it in some band.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations, groupby, pairwise

from awp_celery.engine.simhash import simhash_of_words
from awp_celery.words import sentences, word_count, words

_LEAST_WORDS = 20
_LEAST_SENTENCE_WORDS = 6
_TIMES_IN_A_LOOP = 4
_APOSTROPHE = "'"
_MOST_DIFFERING_BITS = 6
_BYTE_MASKS = [0xFF << (8 * position) for position in range(8)]
# Six differing bits leave two of a hash's eight bytes whole, so near hashes agree in one of these bands.
_BAND_MASKS = [first | second for first, second in combinations(_BYTE_MASKS, 2)]
# Common words pull the hashes of one language together. This keeps a crowded band from making the search quadratic.
_MOST_IN_BAND = 8


def first_repeat(paragraphs: Iterable[str]) -> str | None:
    """The first paragraph that is the same as an earlier one, or nearly so. Short ones do not count."""
    earlier = _Paragraphs()
    for paragraph in paragraphs:
        if word_count(paragraph, keep=_APOSTROPHE) < _LEAST_WORDS:
            continue
        if earlier.add(" ".join(words(paragraph, keep=_APOSTROPHE))):
            return paragraph
    return None


def looped_sentence(paragraph: str) -> str | None:
    """The first sentence that comes many times in a row, as when a model is stuck. Short ones do not count."""
    for sentence, copies in groupby(sentences(paragraph)):
        if len(list(copies)) >= _TIMES_IN_A_LOOP and word_count(sentence) >= _LEAST_SENTENCE_WORDS:
            return sentence
    return None


class _Paragraphs:
    """The paragraphs that have been read so far. Each is known by its place among them."""

    def __init__(self) -> None:
        self._distinct: set[str] = set()
        self._texts: list[str] = []
        self._hashes: list[int] = []
        # For each band, by the band's value: the places of the paragraphs that have it.
        self._bands: list[dict[int, list[int]]] = [defaultdict(list) for _ in _BAND_MASKS]
        self._known_pairs: dict[int, frozenset[int]] = {}

    def add(self, text: str) -> bool:
        """Take in a paragraph's words, with a space between each two, and say whether it repeats an earlier one."""
        if text in self._distinct:
            return True
        place = len(self._texts)
        own_hash = simhash_of_words(text.split())
        self._distinct.add(text)
        self._texts.append(text)
        self._hashes.append(own_hash)
        candidates: set[int] = set()
        for band, mask in zip(self._bands, _BAND_MASKS, strict=True):
            members = band[own_hash & mask]
            candidates.update(members[-_MOST_IN_BAND:])
            members.append(place)
        hashes = self._hashes
        near = (
            other for other in candidates if (own_hash ^ hashes[other]).bit_count() <= _MOST_DIFFERING_BITS
        )
        return any(self._worded_alike(place, other) for other in near)

    def _worded_alike(self, one: int, other: int) -> bool:
        """Whether two paragraphs share most pairs of words. Long ones on different subjects can have near hashes."""
        first = self._word_pairs(one)
        second = self._word_pairs(other)
        return 2 * len(first & second) > max(len(first), len(second))

    def _word_pairs(self, place: int) -> frozenset[int]:
        if place not in self._known_pairs:
            self._known_pairs[place] = frozenset(map(hash, pairwise(self._texts[place].split())))
        return self._known_pairs[place]
