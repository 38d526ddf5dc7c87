"""Lists the keys of a YAML file, from the schema that an editor is given."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from awp_celery.definition.editor.schemas import ORIGIN, Kind, Schema, exact_schema

# How a path shows any item of a list, and any entry of a map whose names are the author's.
ITEM = "[]"
ENTRY = "NAME"


@dataclass
class Key:
    """A key under the one spelling that it is listed by."""

    section: str  # the path of the section that has it, which is empty at the top of the file
    name: str
    schema: Schema
    is_required: bool
    spellings: list[str] = field(default_factory=list)  # the whole paths of its other spellings

    @property
    def path(self) -> str:
        return f"{self.section}.{self.name}".lstrip(".")

    @property
    def pattern(self) -> str:
        return pattern_of(self.path)

    @property
    def origin(self) -> str:
        """The pattern of the key that this one is read as."""
        return str(self.schema.get(ORIGIN, self.pattern))

    @property
    def is_spelling(self) -> bool:
        return self.origin != self.pattern

    def spellings_held(self) -> list[str]:
        """If this is a section of nothing but other spellings, the paths of the keys that they stand for."""
        if ORIGIN in self.schema:
            return []
        origins = (inner[ORIGIN] for inner in self.schema.get("properties", {}).values())
        return sorted({origin.replace(".*", ITEM) for origin in origins})


def pattern_of(path: str) -> str:
    """A path as the package's tables write it, with `*` for any item or entry."""
    return path.replace(ITEM, ".*").replace(ENTRY, "*")


def keys_of(kind: Kind) -> list[Key]:
    """Every key in the order of the schema, each with its other spellings."""
    found = list(_keys_in(exact_schema(kind), ""))
    listed = {key.pattern: key for key in found if not key.is_spelling}
    for key in found:
        if key.is_spelling:
            listed[key.origin].spellings.append(key.path)
    return list(listed.values())


def sections_in(schema: Schema, path: str) -> Iterator[tuple[str, Schema]]:
    """The sections that a value may be or hold, each with its path, but not the sections within those."""
    for form in schema.get("anyOf", ()):
        yield from sections_in(form, path)
    if "properties" in schema:
        yield path, schema
    if isinstance(schema.get("items"), dict):
        yield from sections_in(schema["items"], path + ITEM)
    if isinstance(schema.get("additionalProperties"), dict):
        yield from sections_in(schema["additionalProperties"], f"{path}.{ENTRY}")


def _keys_in(schema: Schema, path: str) -> Iterator[Key]:
    """Each key below a value, with a section's own keys first.

    A section under another spelling is not entered, since it has the same keys as the one that it stands for.
    """
    for section_path, section in sections_in(schema, path):
        keys = [
            Key(section_path, name, value, is_required=name in section.get("required", ()))
            for name, value in section["properties"].items()
        ]
        yield from keys
        for key in keys:
            if not key.is_spelling:
                yield from _keys_in(key.schema, key.path)
