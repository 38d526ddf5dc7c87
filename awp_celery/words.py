"""Splits and compares text in any script, in linear time and with no dictionary.

    words("The café's LEASE")  ->  ["the", "cafe", "s", "lease"]
    words("仓库租约")           ->  ["仓库", "库租", "租约"]

Chinese, Japanese and Thai put no spaces between words, and Korean joins its particles to them. In such scripts each
pair of neighbouring characters stands for a word, as in most search engines. So two texts that share a real word share
its pairs, wherever it stands. Use `word_count`, and not the number of pairs, to say how long a text is.
"""

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import pairwise

# A text's *shape* has one of these letters for each of its characters. `re` cannot tell marks or scripts apart, so
# patterns are matched against the shape.
_SPACED = "a"  # A digit, or a letter of a script that puts spaces between words.
_HAN = "h"
_KANA = "k"
_HANGUL = "g"
_THAI = "t"  # Also Lao, Khmer and Burmese.
_MARK = "m"  # Belongs to the character before it, as the vowel signs of Hindi do.
_BREAK = " "

_SCRIPTS = {
    _HAN: ("CJK", "IDEOGRAPHIC"),
    _KANA: ("HIRAGANA", "KATAKANA", "BOPOMOFO"),
    _HANGUL: ("HANGUL",),
    _THAI: ("THAI", "LAO", "KHMER", "MYANMAR"),
}
# About how many characters of each script say as much as one English word.
_CHARACTERS_IN_A_WORD = {_HAN: 1.5, _KANA: 3.0, _HANGUL: 2.0, _THAI: 3.5}
_SPACED_WORD = re.compile(f"{_SPACED}[{_SPACED}{_MARK}]*")
_UNSPACED_LETTER = re.compile(f"[{''.join(_SCRIPTS)}]{_MARK}*")
_ANY_LETTERS = re.compile(f"[{_SPACED}{''.join(_SCRIPTS)}][^{_BREAK}]*")
# Arabic joins its article to the word, and "and", "with", "as", "so" or "for" to the article.
_ARABIC_ARTICLE = re.compile("^(?:[\u0648\u0641]?(?:[\u0628\u0643]?\u0627\u0644|\u0644\u0644))(?=..)")
_RUN = re.compile(f"({_SPACED_WORD.pattern})|(?:{_UNSPACED_LETTER.pattern})++")

# What writers put in or leave out at will: accents, Hebrew points, Arabic vowels and stretching, variation selectors.
_OPTIONAL = re.compile(
    "[\u0300-\u036f\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4\u05c5\u05c7\u0610-\u061a\u0640\u064b-\u065f\u0670"
    "\u06d6-\u06ed\ufe00-\ufe0f\U000e0100-\U000e01ef]"
)
_SPECIAL_FORMS = {
    "\N{CYRILLIC SMALL LETTER SHORT I}": "\N{CYRILLIC SMALL LETTER SHORT I}",  # A letter, and no accented one.
    "\N{CYRILLIC SMALL LETTER YI}": "\N{CYRILLIC SMALL LETTER YI}",
    "\N{LATIN SMALL LETTER DOTLESS I}": "i",
    "\N{ARABIC LETTER ALEF WASLA}": "\N{ARABIC LETTER ALEF}",
    "\N{ARABIC LETTER ALEF MAKSURA}": "\N{ARABIC LETTER YEH}",
    "\N{ARABIC LETTER FARSI YEH}": "\N{ARABIC LETTER YEH}",
    "\N{ARABIC LETTER KEHEH}": "\N{ARABIC LETTER KAF}",
    "\N{ARABIC LETTER TEH MARBUTA}": "\N{ARABIC LETTER HEH}",
    "\N{RIGHT SINGLE QUOTATION MARK}": "'",
}
# Normalising sorts each run of marks in quadratic time. No language stacks this many.
_TOO_MANY_MARKS = re.compile(f"(?<={_MARK}{{30}}){_MARK}+")
_REMEMBERED_CHARACTERS = 50_000

_CLOSERS = "\"')\\]\u00bb\u201d\u2019\u300d\u300f\uff09"
# The stops of Chinese, Japanese, Arabic, Urdu, Hindi, Burmese, Khmer and Amharic, which need no space after them.
_FULL_STOPS = "\u3002\uff01\uff1f\uff61\u061f\u06d4\u0964\u0965\u104b\u17d4\u1362"
_SENTENCE_END = re.compile(
    rf"[.!?\u2026][{_CLOSERS}]*+(?=\s)"
    rf"|[{_FULL_STOPS}]++[{_CLOSERS}]*+"
    r"|[!?](?=[\u3040-\u9fff])"
    r"|(?<=[\u0e01-\u0e4e]) (?=[\u0e01-\u0e44])"  # Thai ends a sentence with a space alone.
    r"|\n"
)


def fold(text: str) -> str:
    """The text without the differences that a reader looks past: case, accents, width and invisible characters."""
    if text.isascii():
        return text.lower()
    composed = unicodedata.normalize("NFC", _without_piled_marks(text))
    # Half-width kana and their voicing marks can be joined only once they are full-width.
    return unicodedata.normalize("NFC", _without_piled_marks(composed.translate(_FOLDED)))


def words(text: str, *, keep: str = "") -> list[str]:
    """The text's words, folded and in order. Each character of `keep` counts as a letter, such as "_" in code."""
    if text.isascii():  # The same result, several times faster.
        return re.findall(f"[a-z0-9{re.escape(keep)}]+", text.lower())
    found: list[str] = []
    for letters in _runs(text, keep):
        found += letters if len(letters) == 1 else map("".join, pairwise(letters))
    return found


def keywords(text: str, *, keep: str = "") -> list[str]:
    """The words to look for, if the text is a query: those of `words`, less the article that Arabic joins to them."""
    found = words(text, keep=keep)
    return found if text.isascii() else [_ARABIC_ARTICLE.sub("", word) for word in found]


def searchable_words(text: str, *, keep: str = "") -> list[str]:
    """All that a query's `keywords` can find in the text. In Chinese that may be one character of a longer run."""
    found = keywords(text, keep=keep)
    if not text.isascii():
        for letters in _runs(text, keep):
            if len(letters) > 1:
                found += letters
    return found


def position_of(wanted: str, text: str) -> int | None:
    """About where the text has `wanted`, once both are folded. A whole word comes before a part of a longer one."""
    sought = fold(wanted)
    folded = fold(text)
    if not sought or sought not in folded:
        return None
    shape = f"{_BREAK}{_shape(folded, '_')}{_BREAK}"
    for found in re.finditer(re.escape(sought), folded):
        if _SPACED not in (shape[found.start()], shape[found.end() + 1]):
            return _before_folding(found.start(), text)
    return _before_folding(folded.index(sought), text)


def underscored(text: str, *, keep: str = "") -> str:
    """The text as a name: its letters and digits as they were written, with one "_" for all that lies between them."""
    runs = _ANY_LETTERS.finditer(_shape(text, keep))
    return "_".join(text[run.start() : run.end()] for run in runs)


def weight(word: str) -> float:
    """How much of a real word one item of `words` is. A pair of Thai letters says less than a pair of Chinese ones."""
    return 1 / _CHARACTERS_IN_A_WORD.get(_shape(word[:1]), 1)


def word_count(text: str, *, keep: str = "") -> int:
    """How many words the text has. For a script without spaces it is an estimate, on the scale of English."""
    shape = _shape(fold(text), keep)
    estimated = sum(shape.count(script) / length for script, length in _CHARACTERS_IN_A_WORD.items())
    return len(_SPACED_WORD.findall(shape)) + round(estimated)


def length_in_words(text: str) -> int:
    """The count that a word processor gives, in which "end-to-end" or a path is one word."""
    return word_count(text, keep=string.punctuation)


def sentences(text: str) -> list[str]:
    """The text's sentences as they were written, without the space around them. The end of a line ends one too."""
    ends = [found.end() for found in _SENTENCE_END.finditer(text)]
    pieces = (text[start:end].strip() for start, end in pairwise([0, *ends, len(text)]))
    return [piece for piece in pieces if piece]


def similarity(first: str, second: str) -> float:
    """The share of their words, and of their pairs of neighbouring words, that two texts have in common.

    It is 1.0 for the same wording, about 0.9 if one word in twenty differs, and 0.0 if no word is shared.
    """
    one = _wording(first)
    other = _wording(second)
    if not one and not other:
        return float(fold(first).split() == fold(second).split())
    return 2 * (one & other).total() / (one.total() + other.total())


def _wording(text: str) -> Counter[str]:
    found = words(text)
    return Counter([*found, *map(" ".join, pairwise(found))])


def _runs(text: str, keep: str) -> Iterator[list[str]]:
    """Each unbroken run of the folded text: a spaced word as one item, and any other run letter by letter."""
    folded = fold(text)
    shape = _shape(folded, keep)
    for run in _RUN.finditer(shape):
        if run[1]:
            yield [folded[run.start() : run.end()]]
        else:
            letters = _UNSPACED_LETTER.finditer(shape, run.start(), run.end())
            yield [folded[letter.start() : letter.end()] for letter in letters]


def _before_folding(position: int, text: str) -> int:
    """The position in the text of a position in its folded form. Each step folds half of what is left."""
    start, end = 0, len(text)
    while end - start > 1:
        middle = (start + end) // 2
        length = len(fold(text[start:middle]))
        if length <= position:
            position -= length
            start = middle
        else:
            end = middle
    return start


def _shape(text: str, keep: str = "") -> str:
    for character in keep:
        text = text.replace(character, "a")
    return text.translate(_KINDS)


def _without_piled_marks(text: str) -> str:
    kept = []
    start = 0
    for pile in _TOO_MANY_MARKS.finditer(_shape(text)):
        kept.append(text[start : pile.start()])
        start = pile.end()
    return "".join(kept) + text[start:]


def _kind_of(character: str) -> str:
    category = unicodedata.category(character)
    if category.startswith("M"):
        return _MARK
    if not character.isalnum():
        return _BREAK
    if category != "Nd":
        name = unicodedata.name(character, "")
        for script, prefixes in _SCRIPTS.items():
            if name.startswith(prefixes):
                return script
    return _SPACED


def _folded_form(character: str) -> str:
    category = unicodedata.category(character)
    if category == "Cf":
        return ""
    if category == "Nd":
        return str(unicodedata.decimal(character))
    if category == "So":  # Spelt out, a sign such as ™ would become part of the word before it.
        return character
    if special := _SPECIAL_FORMS.get(character.lower()):
        return special
    parts = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", character).casefold())
    return "".join(_SPECIAL_FORMS.get(part, part) for part in _OPTIONAL.sub("", parts))


class _Table(dict[int, str]):
    """A table for `str.translate` that works out each character when it first meets it."""

    def __init__(self, translate: Callable[[str], str]) -> None:
        self._translate = translate

    def __missing__(self, code: int) -> str:
        translated = self._translate(chr(code))
        if len(self) < _REMEMBERED_CHARACTERS:
            self[code] = translated
        return translated


_KINDS = _Table(_kind_of)
_FOLDED = _Table(_folded_form)
