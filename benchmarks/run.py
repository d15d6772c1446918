"""Run the benchmarks named, or all of them, and write results/figures.json and results/figures.png.

Exits with 1 if a target is missed.
"""

import json
import os
import platform
import sys
from dataclasses import asdict
from importlib import import_module
from pathlib import Path

import jax
from harness import Figure, show
from matplotlib.figure import Figure as Page

from emdx.report.versions import versions

NAMES = (
    "closed_forms",
    "commands",
    "latent",
    "raters",
    "cohorts",
    "scores",
    "bayes",
    "groups",
    "meta",
    "samplers",
    "ranks",
    "planning",
    "app",
    "calibration",
    "coverage_pooled",
)
RESULTS = Path(__file__).parent / "results"


def plot(figures: list[Figure]) -> Page:
    """Each one-sided target's margin: to the right of the line, it is met."""
    margins = {
        figure: figure.value / figure.at_least if figure.at_least else figure.at_most / figure.value
        for figure in figures
        if figure.value > 1e-3 and (figure.at_least is None) != (figure.at_most is None)
    }
    page = Page(figsize=(10, 1.2 + 0.3 * len(margins)), layout="constrained")
    axes = page.subplots()
    colours = ["#0072B2" if figure.met else "#D55E00" for figure in margins]
    axes.scatter(list(margins.values()), [f"{figure.name}: {figure.value:.3g}" for figure in margins], c=colours)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="Times better than the target")
    axes.invert_yaxis()
    return page


if __name__ == "__main__":
    # A benchmark that starts other processes must not find a GPU's memory all taken.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    figures = [figure for name in sys.argv[1:] or NAMES for figure in show(import_module(name).figures())]
    machine = {
        "system": platform.platform(),
        "cores": os.cpu_count(),
        "devices": [d.device_kind for d in jax.devices()],
    }
    record = {"machine": machine, "versions": versions(), "figures": [asdict(f) | {"met": f.met} for f in figures]}
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "figures.json").write_text(json.dumps(record, indent=2, default=float))
    plot(figures).savefig(RESULTS / "figures.png", dpi=130)
    sys.exit(not all(figure.met for figure in figures))
