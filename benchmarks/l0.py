"""How the L0 gate's time grows with a file's size: python benchmarks/l0.py"""

import random
import time
from itertools import accumulate

from awp_celery.gates.case import Case
from awp_celery.gates.chain import apply_gate

SIZES = (100_000, 1_000_000, 10_000_000)
PATH = "output/report.md"


def report(size: int) -> bytes:
    """Markdown that passes, so every check reads all of it. Words follow Zipf's law, as a language's do."""
    chance = random.Random(0)
    words = [f"w{rank}" for rank in range(20_000)]
    weights = list(accumulate(1 / rank for rank in range(1, len(words) + 1)))
    blocks, length = [], 0
    while length < size:
        text = " ".join(chance.choices(words, cum_weights=weights, k=chance.randint(40, 120)))
        blocks.append(f"## Part {len(blocks)}\n\n{text}.\n\n")
        length += len(blocks[-1])
    return "".join(blocks).encode()


def cpu_seconds(content: bytes) -> float:
    case = Case(task="", result={}, read=lambda _: content, sizes={PATH: len(content)}, declared={PATH: PATH})
    started = time.process_time()
    record = apply_gate("l0", case)
    taken = time.process_time() - started
    assert record == {"gate": "l0", "verdict": "passed"}, record
    return taken


def main() -> None:
    earlier = None
    for size in SIZES:
        content = report(size)
        best = min(cpu_seconds(content) for _ in range(3))
        print(f"{size / 1e6:5.1f} MB  {best:7.3f} s" + (f"  x{best / earlier:.1f}" if earlier else ""))
        earlier = best


if __name__ == "__main__":
    main()
