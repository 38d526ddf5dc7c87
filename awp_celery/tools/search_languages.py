"""Turns a language tag, such as `zh` or `pt-BR`, into the code that each search provider takes for it."""

import re

_TAG = re.compile("[a-z]{2,3}(-[a-z0-9]{2,8})*")
# Other codes for the same language. Models also take a country's code for its language's.
_SYNONYMS = {"no": "nb", "nn": "nb", "iw": "he", "jp": "ja", "cn": "zh", "kr": "ko", "fil": "tl"}
_TRADITIONAL_CHINESE = {"hant", "tw", "hk", "mo"}

_BRAVE_AS_THEY_ARE = (
    "ar bg bn ca cs da de el en en-gb es et eu fi fr gl gu he hi hr hu is it kn ko lt lv ml mr ms nb nl pa pl "
    "pt-br pt-pt ro ru sk sl sr sv ta te th tr uk vi"
)
_BRAVE = {code: code for code in _BRAVE_AS_THEY_ARE.split()} | {
    "ja": "jp",
    "pt": "pt-br",
    "zh": "zh-hans",
    "zh-tw": "zh-hant",
}

# DuckDuckGo takes a region: a country, and then a language. The first region of a language is its usual one.
_DUCKDUCKGO_REGIONS = (
    "us-en au-en ca-en ie-en in-en nz-en sg-en za-en de-de at-de ch-de fr-fr be-fr ca-fr ch-fr es-es ar-es cl-es "
    "co-es mx-es pe-es br-pt pt-pt nl-nl be-nl it-it bg-bg cn-zh ct-ca cz-cs dk-da ee-et fi-fi gr-el hr-hr hu-hu "
    "id-id il-he lt-lt lv-lv my-ms ph-tl pl-pl ro-ro ru-ru se-sv sk-sk sl-sl th-th tr-tr ua-uk vn-vi xa-ar"
)


def _duckduckgo_codes() -> dict[str, str]:
    codes = {"en-gb": "uk-en", "ja": "jp-jp", "ko": "kr-kr", "nb": "no-no", "zh-tw": "tw-tzh"}
    for region in _DUCKDUCKGO_REGIONS.split():
        country, language = region.split("-")
        codes[f"{language}-{country}"] = region
        codes.setdefault(language, region)
    return codes


_DUCKDUCKGO = _duckduckgo_codes()


def for_brave(tag: str) -> str | None:
    return _closest(tag, _BRAVE)


def for_duckduckgo(tag: str) -> str | None:
    return _closest(tag, _DUCKDUCKGO)


def for_searxng(tag: str) -> str | None:
    """SearXNG takes any language, with or without a country."""
    language, country = _read(tag)
    if not language:
        return None
    return f"{language}-{country.upper()}" if country else language


def _closest(tag: str, codes: dict[str, str]) -> str | None:
    language, country = _read(tag)
    return codes.get(f"{language}-{country}") or codes.get(language)


def _read(tag: str) -> tuple[str, str]:
    """A tag's language and country, in small letters. Each is empty if the tag has none."""
    tag = tag.strip().lower().replace("_", "-")
    if not _TAG.fullmatch(tag):
        return "", ""
    language, *rest = tag.split("-")
    language = _SYNONYMS.get(language, language)
    if language == "zh" and "hans" in rest:
        return language, "cn"
    if language == "zh" and _TRADITIONAL_CHINESE.intersection(rest):
        return language, "tw"
    return language, next((part for part in rest if len(part) == 2 and part.isalpha()), "")
