"""Skills that a manager or a delegate writes during a run, and that later envelopes name."""

import re
from collections.abc import Iterable, Iterator

from awp_celery.json_object import Json
from awp_celery.runlog.loop_inputs import Envelope

_LONGEST_NAME = 80
_SLUG_CHARS = 60
_LEAST_WORDS = 30


def is_inline(skill: str) -> bool:
    """Whether an entry of an envelope's `skills` is the skill's text, and not its name."""
    return skill.lstrip().startswith("#") or len(skill) > _LONGEST_NAME


def slug(title: str) -> str:
    """The name under which a skill with this title is stored."""
    return re.sub(r"[\W_]+", "_", title.lower())[:_SLUG_CHARS].strip("_") or "skill"


def written_skills(envelopes: Iterable[Envelope], results: Iterable[Json]) -> dict[str, str]:
    """By name: the text of each skill in a round's envelopes and results. Of two with one name, the later wins."""
    texts = {}
    for envelope in envelopes:
        for skill in envelope.get("skills", ()):
            if is_inline(skill):
                texts[_name_from_title(skill)] = skill
    for result in results:
        texts.update(_created_in(result))
    return texts


def _created_in(result: Json) -> Iterator[tuple[str, str]]:
    """The name and the text of each entry of `skills_created` that is long enough to be a skill."""
    listed = result.get("skills_created")
    entries = listed if isinstance(listed, list) else [listed]
    for entry in entries:
        given = entry if isinstance(entry, dict) else {"content": entry}
        text = given.get("content") or given.get("text")
        if not isinstance(text, str) or len(text.split()) < _LEAST_WORDS:
            continue
        name = given.get("name")
        if name and isinstance(name, str):
            yield slug(name), text
        else:
            yield _name_from_title(text), text


def _name_from_title(text: str) -> str:
    first_line, _, _ = text.strip().partition("\n")
    title = re.sub(r"^#+\s*(skill:)?", "", first_line, flags=re.IGNORECASE)
    return slug(title.strip())
