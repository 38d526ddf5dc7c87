"""The pages of YAML keys: one for each file that `awp-celery schema` has a schema of."""

from dataclasses import dataclass
from itertools import chain

from awp_celery.definition.checks.inert_keys import consequence_of, only_describes
from awp_celery.definition.editor.schemas import FILES, Kind
from docs.generator.key_list import ENTRY, ITEM, Key, keys_of, pattern_of, sections_in
from docs.generator.key_types import default_in_words, type_in_words
from docs.generator.markdown import code, link, table

# Keys that have all the keys of another section, which are listed only there.
SAME_KEYS = {f"orchestration.graph{ITEM}.config": "orchestration.delegation_loop"}

_TOP = "The top of the file"
_COLUMNS = ("Key", "Type", "Default", "Acts", "Meaning")
_INTRODUCTIONS: dict[Kind, str] = {
    "workflow": """# Keys of a workflow file

`workflow.awp.yaml` says which agents run, in what order and within which limits. This is a small one:

```yaml
awp: 1.0.0
workflow: {name: hello, version: 1.0.0, description: Greets the user.}
orchestration:
  graph:
    - id: greeter
```

A *node* is one entry of the graph, and a *step* is one piece of work that a worker takes. In a delegation loop, a
*manager* is an agent that starts other agents, which are its *delegates*. AWP's keys call a delegate a `worker`.
Each agent has [a file of its own](agent-keys.md).""",
    "agent": """# Keys of an agent file

`agents/ID/agent.awp.yaml` says what one agent of a [workflow](workflow-keys.md) is told, what it may use and what
it must answer. This is a small one:

```yaml
awp_agent: 1.0.0
identity: {id: greeter, role: Greeter, description: Greets the user.}
prompt: {system: Greet the user in one sentence.}
output: {format: text}
```""",
    "suite": """# Keys of a suite file

A suite file, such as `tasks.suite.yaml`, lists the tasks on which the built-in prompts are measured. This is a small
one:

```yaml
name: questions
tasks:
  - {name: sky, task: Explain why the sky is blue.}
```""",
}
_HOW_TO_READ = f"""## How to read this page

- In a path, `{ITEM}` stands for each item of a list, and `{ENTRY}` for a name that you choose.
- A *section* is a map with keys of its own, and its name links to them.
- **Acts** says whether the key changes what happens. `validate` warns of a key that does not, unless its value asks
  for what happens anyway. A *note* is only for those who read the file, and gets no warning.
- Some keys have other spellings, which are read as the same key. A spelling with no dot is in the same section, and
  any other is a path from the top of the file. Two spellings of one key may not disagree.
- A key that starts with `x-` is yours, and is ignored."""


@dataclass(frozen=True)
class Page:
    kind: Kind
    # The keys of each section, by the section's path.
    sections: dict[str, list[Key]]

    def text(self) -> str:
        editor = (
            f"`awp-celery schema {self.kind}` prints these keys as a JSON Schema, for an editor's completion."
        )
        parts = [_INTRODUCTIONS[self.kind], editor, _HOW_TO_READ]
        for path, keys in self.sections.items():
            level = "###" if "." in path else "##"
            parts.append(f"{level} {self._heading(path)}")
            if consequence := self._consequence(path):
                parts.append(f"This section has no effect: {consequence}.")
            parts.append(table(_COLUMNS, map(self._row, keys)))
        return "\n\n".join(parts)

    def _heading(self, path: str) -> str:
        if not path:
            return _TOP
        # An anchor has no brackets, so words must tell a key's list from its map.
        has_twin = path.endswith(ITEM) and path.removesuffix(ITEM) in self.sections
        return f"{code(path)}, as a list" if has_twin else code(path)

    def _consequence(self, path: str) -> str | None:
        return consequence_of(FILES[self.kind], pattern_of(path))

    def _link(self, text: str, path: str) -> str:
        return link(text, self._heading(path))

    def _inner_sections(self, key: Key) -> list[str]:
        paths = (path for path, _ in sections_in(key.schema, SAME_KEYS.get(key.path, key.path)))
        return [path for path in paths if path in self.sections]

    def _row(self, key: Key) -> list[str]:
        inner = self._inner_sections(key)
        name = self._link(code(key.name), inner[0]) if inner else code(key.name)
        return [name, type_in_words(key.schema), _default(key), self._acts(key), self._meaning(key)]

    def _acts(self, key: Key) -> str:
        if self._consequence(key.path):
            return "no"
        if only_describes(FILES[self.kind], key.pattern):
            return "note"
        inner_keys = chain.from_iterable(self.sections[path] for path in self._inner_sections(key))
        return "no" if {self._acts(each) for each in inner_keys} == {"no"} else "yes"

    def _meaning(self, key: Key) -> str:
        sentences = [key.schema["description"]]
        if same := SAME_KEYS.get(key.path):
            sentences.append(f"It has the keys of {code(same)}.")
        if held := key.spellings_held():
            sentences.append(f"They stand for {', '.join(map(code, held))}.")
        consequence = self._consequence(key.path)
        if consequence and not self._consequence(key.section):
            sentences.append(f"It has no effect: {consequence}.")
        if key.spellings:
            spellings = sorted((_from(key.section, path) for path in key.spellings), key=len)
            sentences.append(f"Also spelt {', '.join(map(code, spellings))}.")
        return " ".join(sentences)


def pages() -> dict[str, str]:
    return {f"{kind}-keys.md": Page(kind, _sections_of(kind)).text() for kind in FILES}


def _sections_of(kind: Kind) -> dict[str, list[Key]]:
    sections: dict[str, list[Key]] = {}
    for key in keys_of(kind):
        if not any(key.path.startswith(f"{path}.") for path in SAME_KEYS):
            sections.setdefault(key.section, []).append(key)
    return sections


def _default(key: Key) -> str:
    if key.is_required:
        return "required"
    return default_in_words(key.schema["default"]) if "default" in key.schema else ""


def _from(section: str, path: str) -> str:
    """A key's name alone if it is in this section, and otherwise its whole path."""
    parent, _, name = path.rpartition(".")
    return name if parent == section else path
