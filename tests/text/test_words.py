"""How text is split and compared."""

import random
import re
import string
import unicodedata

import pytest

from awp_celery.words import (
    fold,
    keywords,
    length_in_words,
    position_of,
    searchable_words,
    sentences,
    similarity,
    underscored,
    word_count,
    words,
)
from tests.text.samples import SAMPLES


def random_texts(alphabet, count=300):
    chance = random.Random(7)
    return ["".join(chance.choices(alphabet, k=chance.randrange(40))) for _ in range(count)]


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Straße", "STRASSE"),
        ("Café", "cafe\u0301"),
        ("İSTANBUL", "ıstanbul"),
        ("ΟΔΌΣ", "οδος"),
        ("Ёлка", "елка"),
        ("ＡＢＣ１２", "abc12"),
        ("ﾃﾞｰﾀ", "データ"),
        ("الْعَقْـــدُ", "العقد"),
        ("إيجار", "ايجار"),
        ("١٢٣ १२३", "123 123"),
        ("ware\u00adhouse\u200f", "warehouse"),
        ("Acme™", "acme"),
    ],
)
def test_spellings_of_one_word(one, other):
    assert words(one) == words(other) != []


@pytest.mark.parametrize(("one", "other"), [("काम", "कम"), ("ข้าว", "ขาว"), ("かき", "かぎ"), ("мой", "мои")])
def test_a_mark_that_makes_another_word_is_kept(one, other):
    assert similarity(one, other) < 0.5
    assert underscored(one) == one


def test_scripts_are_split_where_they_meet():
    assert words("用Python写代码，2024年") == ["用", "python", "写代", "代码", "2024", "年"]


def test_a_paragraph_is_measured_alike_in_each_script(sample):
    assert 25 <= word_count(sample.lease) <= 45
    assert len(sentences(sample.lease)) == 2


def test_sentences_keep_their_numbers_and_quotation_marks():
    text = 'It costs 3.5 in a.md. "Why?" 他说：“好。”走吧!好\nNext'
    assert sentences(text) == ["It costs 3.5 in a.md.", '"Why?"', "他说：“好。”", "走吧!", "好", "Next"]


def test_similarity_tells_a_rewording_from_another_subject(sample):
    assert similarity(sample.lease, unicodedata.normalize("NFD", sample.lease.upper())) == 1
    assert 0.9 < similarity(sample.lease, sample.lease.replace(sample.word, sample.other_word)) < 1
    assert similarity(sample.lease, sample.rail) < 0.25


def test_texts_without_words_are_alike_only_if_equal():
    assert (similarity("", ""), similarity("✅", "✅"), similarity("✅", "❌"), similarity("", "a")) == (
        1,
        1,
        0,
        0,
    )


def test_one_chinese_character_is_found_in_a_run():
    assert set(keywords("税")) <= set(searchable_words("增值税很高"))


def test_a_position_is_one_in_the_text_as_written():
    text = "ﬁﬂß" * 50 + " выгода ГОД"
    assert position_of("год", text) == text.index("ГОД")
    assert position_of("выго", text) == text.index("выго")
    assert position_of("\u0301", text) is None


def test_ascii_is_split_as_the_plain_patterns_split_it():
    for text in random_texts(string.ascii_letters + string.digits + string.punctuation + " \n" * 9):
        expected = re.findall(r"[a-z0-9']+", text.lower())
        assert words(text, keep="'") == words(f"{text}\u3002", keep="'") == expected
        assert word_count(text, keep="'") == len(expected)
        assert length_in_words(text) == len(text.split())
        assert underscored(text, keep="_-").strip("_") == re.sub(r"[^\w-]+", "_", text).strip("_")


def test_what_holds_for_any_text():
    odd = "\u0301\u200d\ud83d\0\n ﷺİßﾞ㈱😀\u0e33"
    texts = random_texts("".join(sample.lease for sample in SAMPLES.values()) + odd * 20)
    for text, other in zip(texts, reversed(texts), strict=True):
        assert similarity(text, text) == 1
        assert 0 <= similarity(text, other) == similarity(other, text) <= 1
        assert "".join("".join(sentences(text)).split()) == "".join(text.split())
        assert all(word in fold(text) and word.split() == [word] for word in words(text))
        assert set(keywords(text)) <= set(searchable_words(text))
        assert underscored(underscored(text)) == underscored(text)


def test_a_pile_of_marks_is_cut_before_it_is_sorted():
    assert len(fold("क" + "\u0951\u0952" * 50_000)) < 40
