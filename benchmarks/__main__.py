"""`make bench`: prints the tables of docs/explanation/performance.md."""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.alone import MEASURES
from benchmarks.compare import ENGINES, OURS, TARGETS, compare
from benchmarks.rig import ROOT, scripted_model
from benchmarks.work import WORKS

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--peers", type=Path, default=ROOT / ".venv-peers", help="the peers' virtual environment")
parser.add_argument("--engines", nargs="*", default=list(ENGINES), choices=ENGINES)
parser.add_argument("--measures", nargs="*", default=[each.__name__ for each in MEASURES])
parser.add_argument("--chart", type=Path, help="where to draw the comparison")
options = parser.parse_args()
peers_bin = options.peers.absolute() / "bin"

with tempfile.TemporaryDirectory() as scratch, scripted_model() as model:
    medians = {}
    comparison = compare(options.engines, Path(scratch), model, peers_bin)
    print("| Engine |", " | ".join(work.name for work in WORKS), "|")
    for engine, found in comparison.items():
        medians[engine] = {work: median(times) for work, times in found.items()}
        cells = [f"{median(times):.2f} ({min(times):.2f}-{max(times):.2f})" for times in found.values()]
        print(f"| {engine} |", " | ".join(cells), "|", flush=True)
    if {OURS, "LangGraph"} <= medians.keys():
        ratios = [medians[OURS][work.name] / medians["LangGraph"][work.name] for work in WORKS]
        cells = [
            f"{ratio:.2f} (target {TARGETS[work.name]})" for ratio, work in zip(ratios, WORKS, strict=True)
        ]
        print("| Times as long as LangGraph |", " | ".join(cells), "|", flush=True)
    if options.chart:
        subprocess.run(
            [peers_bin / "python", ROOT / "benchmarks/chart.py", options.chart],
            input=json.dumps(medians),
            text=True,
            check=True,
        )
    for function in MEASURES:
        if function.__name__ in options.measures:
            for what, figure in function(Path(scratch, function.__name__), model):
                print(f"| {what} | {figure} |", flush=True)
