"""Run the benchmarks named, or all of them. Exits with 1 if a target is missed."""

import sys
from importlib import import_module

from harness import show

NAMES = ("closed_forms", "latent")

if __name__ == "__main__":
    figures = [figure for name in sys.argv[1:] or NAMES for figure in show(import_module(name).figures())]
    sys.exit(not all(figure.met for figure in figures))
