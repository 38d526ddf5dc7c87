"""Skills that a manager or a worker writes during a run, and that later envelopes name."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

from awp_celery.json_object import Json

_LONGEST_NAME = 80
_LEAST_WORDS = 30


def is_inline(skill: str) -> bool:
    return skill.lstrip().startswith("#") or len(skill) > _LONGEST_NAME


def slug(title: str) -> str:
    return re.sub(r"[\W_]+", "_", title.lower())[:60].strip("_") or "skill"


def written_skills(envelopes: Iterable[Json], results: Iterable[Json]) -> dict[str, str]:
    """Texts by name. The latest of a name wins."""
    inline = [text for envelope in envelopes for text in envelope.get("skills", ()) if is_inline(text)]
    created = [skill for result in results for skill in _created(result.get("skills_created"))]
    return dict([*((_name(text), text) for text in inline), *created])


def _created(listed: Any) -> Iterator[tuple[str, str]]:
    for each in listed if isinstance(listed, list) else [listed]:
        given = each if isinstance(each, dict) else {"content": each}
        text, name = given.get("content") or given.get("text"), given.get("name")
        if isinstance(text, str) and len(text.split()) >= _LEAST_WORDS:
            yield slug(name) if name and isinstance(name, str) else _name(text), text


def _name(text: str) -> str:
    title = text.strip().partition("\n")[0]
    return slug(re.sub(r"^#+\s*(skill:)?", "", title, flags=re.IGNORECASE).strip())
