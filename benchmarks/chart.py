"""Draws the comparison. Reads {engine: {work: seconds}} on standard input, and writes the file named."""

import json
import sys

from matplotlib import pyplot

TITLES = {"chain": "100 steps in a row", "fan": "1, 200, 1 steps; 0.5 s model", "many": "200 runs of 5 steps"}

medians = json.load(sys.stdin)
pyplot.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "fixed"})
figure, panels = pyplot.subplots(1, len(TITLES), figsize=(10, 2.6), sharey=True, layout="constrained")
for panel, (work, title) in zip(panels, TITLES.items(), strict=True):
    colours = ["#1f6feb" if engine == "awp-celery" else "#afb8c1" for engine in medians]
    bars = panel.barh(list(medians), [times[work] for times in medians.values()], color=colours)
    panel.bar_label(bars, fmt="%.2f s", padding=3)
    panel.set(title=title, xticks=[])
    panel.margins(x=0.3)
    panel.spines[["top", "right", "bottom"]].set_visible(False)
panels[0].invert_yaxis()
figure.savefig(sys.argv[1], metadata={"Date": None, "Creator": None})
