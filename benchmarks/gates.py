"""How often the gates refuse finished files, and how often they catch the same files spoilt: make gate-rates

The files are read where they are installed. Each is offered alone, as a deliverable that the run owes.
"""

import argparse
import hashlib
import random
import re
import shutil
import sysconfig
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

from awp_celery.gates.case import PASS, Case
from awp_celery.gates.chain import apply_gate, as_record, run_chain
from awp_celery.runlog.gates import SMOKE_TEST, GateRecord

SIZES = range(500, 40_000)
MOST_OF_A_GROUP = 800
# One file in this many is held out. Change the gates by what the others show, and only then look at these.
HELD_OUT_ONE_IN = 3
PLACEHOLDERS = (
    "TODO: write this part",
    "TBD",
    "FIXME",
    "Lorem ipsum dolor sit amet",
    "[Insert summary here]",
)
# By the letters of a script: what a writer of that language would leave.
NATIVE_PLACEHOLDERS = {
    "[ぁ-ん]": ("（ここに本文を入力）", "TODO：あとで書く", "売上はTBDです。"),
    "[一-鿿]": ("【待补充】", "[在此处插入摘要]", "增长率为XX%。"),
    "[а-я]": ("[Вставьте текст здесь]", "TODO: дописать", "[заполнить]"),
    "[ء-ي]": ("[أدخل النص هنا]", "TODO: أكمل", "لوريم إيبسوم"),
}
LEAST_NATIVE_LETTERS = 100
LEAST_LOOPED_BYTES = 160
CODE = (".py", ".js", ".ts")


class Sample(NamedTuple):
    group: str
    path: Path
    suffix: str
    text: str

    @property
    def digest(self) -> int:
        return int.from_bytes(hashlib.sha256(self.text.encode()).digest()[:8])


def script_of(text: str) -> str | None:
    for letters in NATIVE_PLACEHOLDERS:
        if len(re.findall(letters, text)) >= LEAST_NATIVE_LETTERS:
            return letters
    return None


def installed(folders: list[Path]) -> Iterator[tuple[str, Path]]:
    """The group and the path of each candidate."""
    for path in Path(sysconfig.get_path("stdlib")).rglob("*.py"):
        # Python's own tests hold broken code on purpose.
        if not {"site-packages", "test", "tests"} & set(path.parts):
            yield "Python", path
    for path in Path(sysconfig.get_path("purelib")).glob("*.dist-info/METADATA"):
        yield "documents", path
    npm = shutil.which("npm")
    npm_folders = [Path(npm).resolve().parents[1]] if npm else []
    groups = {".js": "JavaScript", ".ts": "TypeScript", ".md": "documents"}
    for folder in (*npm_folders, *folders):
        yield from ((groups[path.suffix], path) for path in folder.rglob("*") if path.suffix in groups)


def samples(folders: list[Path]) -> list[Sample]:
    """The distinct files of moderate size. Which are taken depends on their content alone."""
    by_text: dict[str, Sample] = {}
    for group, path in sorted(installed(folders)):
        if not path.is_file() or path.stat().st_size not in SIZES:
            continue
        text = path.read_text(errors="replace")
        suffix = path.suffix
        if path.name == "METADATA":  # A package's README follows its headers.
            headers, _, text = text.partition("\n\n")
            suffix = ".md" if "text/markdown" in headers else ".rst"
        if group == "documents" and script_of(text):
            group = "documents, other scripts"
        if len(text) >= SIZES.start:
            by_text.setdefault(text, Sample(group, path, suffix, text))
    counts: Counter[str] = Counter()
    taken = []
    for sample in sorted(by_text.values(), key=lambda each: each.digest):
        counts[sample.group] += 1
        if counts[sample.group] <= MOST_OF_A_GROUP:
            taken.append(sample)
    return taken


def cut_short(sample: Sample, chance: random.Random) -> str | None:
    return sample.text[: int(len(sample.text) * chance.uniform(0.3, 0.9))]


def looped(sample: Sample, chance: random.Random) -> str | None:
    blocks = sample.text.split("\n\n")
    long = [index for index, block in enumerate(blocks) if len(block.encode()) >= LEAST_LOOPED_BYTES]
    if sample.suffix in CODE or not long:
        return None
    index = chance.choice(long)
    return "\n\n".join([*blocks[:index], blocks[index], blocks[index], *blocks[index:]])


def copied(sample: Sample, chance: random.Random) -> str | None:
    """One paragraph comes once more, anywhere after itself."""
    blocks = sample.text.split("\n\n")
    long = [index for index, block in enumerate(blocks) if len(block.encode()) >= LEAST_LOOPED_BYTES]
    if sample.suffix in CODE or not long:
        return None
    index = chance.choice(long)
    blocks.insert(chance.randint(index + 1, len(blocks)), blocks[index])
    return "\n\n".join(blocks)


def with_placeholder(sample: Sample, chance: random.Random) -> str | None:
    script = script_of(sample.text) if sample.suffix not in CODE else None
    placeholder = chance.choice(NATIVE_PLACEHOLDERS[script] if script else PLACEHOLDERS)
    if sample.suffix in CODE:
        # The code still parses, so only the placeholder can give it away.
        return f'{sample.text}\nsummary = "{placeholder}"\n'
    blocks = sample.text.split("\n\n")
    blocks.insert(chance.randint(1, len(blocks)), placeholder)
    return "\n\n".join(blocks)


def with_stub(sample: Sample, chance: random.Random) -> str | None:
    if sample.suffix not in CODE:
        return None
    if sample.suffix == ".py":
        return f"{sample.text}\ndef summary():\n    # TODO: implement\n    pass\n"
    return f"{sample.text}\nfunction summary() {{\n  // TODO: implement\n}}\n"


SPOILERS: dict[str, Callable[[Sample, random.Random], str | None]] = {
    "cut short": cut_short,
    "looped": looped,
    "copied": copied,
    "placeholder": with_placeholder,
    "stub": with_stub,
}


def refusal(suffix: str, text: str) -> GateRecord | None:
    path = f"output/file{suffix}"
    content = text.encode()
    case = Case(task="", result={}, read=lambda _: content, sizes={path: len(content)}, declared={path: path})

    def start(name: str) -> Callable[[], GateRecord]:
        return partial(as_record, name, PASS) if name == SMOKE_TEST.name else partial(apply_gate, name, case)

    last = run_chain(start)[-1]
    return None if last["verdict"] == "passed" else last


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", type=Path, help="more folders of installed packages")
    parser.add_argument("--part", choices=("all", "tuning", "held-out"), default="all")
    arguments = parser.parse_args()
    tried: Counter[tuple[str, str]] = Counter()
    refused: Counter[tuple[str, str]] = Counter()
    for sample in samples(arguments.folders):
        part = "tuning" if sample.digest % HELD_OUT_ONE_IN else "held-out"
        if arguments.part not in ("all", part):
            continue
        record = refusal(sample.suffix, sample.text)
        outcomes = {"finished": bool(record)}
        if record:
            print(f"{part} {sample.path}: {record['gate']}: {record['reason']}")
        # Only a file that passed can show that the spoiling was caught.
        for name, spoil in SPOILERS.items():
            if not record and (spoilt := spoil(sample, random.Random(sample.digest))):
                outcomes[name] = bool(refusal(sample.suffix, spoilt))
        for name, was_refused in outcomes.items():
            for row in (sample.group, f"{part} part", "total"):
                tried[row, name] += 1
                refused[row, name] += was_refused
    columns = ("finished", *SPOILERS)
    print(f"\n{'Refused':26}" + "".join(f"{name:>20}" for name in columns))
    for row in sorted({row for row, _ in tried}):
        counts = [(refused[row, name], tried[row, name]) for name in columns]
        cells = [f"{some}/{total} {some / total:6.1%}" if total else "" for some, total in counts]
        print(f"{row:26}" + "".join(f"{cell:>20}" for cell in cells))


if __name__ == "__main__":
    main()
