"""Skills that a manager or a delegate writes during a run, and that later envelopes name."""

import re
from collections.abc import Iterable, Iterator

from awp_celery.json_object import Json
from awp_celery.runlog.loop_inputs import Envelope
from awp_celery.words import length_in_words, underscored

_LONGEST_NAME = 80
_SLUG_CHARS = 60
_LEAST_WORDS = 30


def is_inline(skill: str) -> bool:
    """Whether an entry of an envelope's `skills` is the skill's text, and not its name."""
    return skill.lstrip().startswith("#") or len(skill) > _LONGEST_NAME


def slug(title: str, *, in_format1: bool = False) -> str:
    """The name under which a skill with this title is stored.

    Format 1 dropped combining marks, such as the vowels of Hindi, and its logs must replay with those names.
    """
    name = re.sub(r"[\W_]+", "_", title.lower()) if in_format1 else underscored(title.lower())
    return name[:_SLUG_CHARS].strip("_") or "skill"


def written_skills(
    envelopes: Iterable[Envelope], results: Iterable[Json], *, in_format1: bool = False
) -> dict[str, str]:
    """By name: the text of each skill in a round's envelopes and results. Of two with one name, the later wins."""
    texts = {}
    for envelope in envelopes:
        for skill in envelope.get("skills", ()):
            if is_inline(skill):
                texts[slug(_title_of(skill), in_format1=in_format1)] = skill
    for result in results:
        for title, text in _created_in(result):
            length = len(text.split()) if in_format1 else length_in_words(text)
            if length >= _LEAST_WORDS:
                texts[slug(title, in_format1=in_format1)] = text
    return texts


def _created_in(result: Json) -> Iterator[tuple[str, str]]:
    """The title and the text of each entry of `skills_created`."""
    listed = result.get("skills_created")
    entries = listed if isinstance(listed, list) else [listed]
    for entry in entries:
        given = entry if isinstance(entry, dict) else {"content": entry}
        text = given.get("content") or given.get("text")
        if not isinstance(text, str):
            continue
        name = given.get("name")
        if name and isinstance(name, str):
            yield name, text
        else:
            yield _title_of(text), text


def _title_of(text: str) -> str:
    first_line, _, _ = text.strip().partition("\n")
    title = re.sub(r"^#+\s*(skill:)?", "", first_line, flags=re.IGNORECASE)
    return title.strip()
