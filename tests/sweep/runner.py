"""Run the sweep on every core, print what ran and what was refused, and fail on any fault."""

import argparse
import multiprocessing
import os
import time

from . import combinations, options, questions, thresholds
from .tally import Tally

RICH_FITS = [
    ("verification", ("covariates", "two tests")),
    ("latent", ("continuous", "prevalence")),
    ("latent", ("herds", "population")),
    ("prevalence", ("prevalence", "validated specificity")),
    ("bayes", ("continuous", "prevalence", "studies")),
]
MOST_REFUSED = {"methods": 0.4, "options of estimates": 0.55, "wording": 0, "thresholds": 0}
"""Many methods are for one kind of fit, and are rightly refused by the rest. Every one must run somewhere."""


def tasks(seed):
    for place in range(len(thresholds.THRESHOLDS)):
        yield from (("thresholds", thresholds.both_sides, (place, states, seed)) for states in (2, 3))
    for name, chosen in RICH_FITS:
        yield name, combinations.options_of_estimates, (name, chosen, seed)
    for family in options.FAMILIES[::-1]:
        yield from ((family.name, combinations.alone, (family.name, turn, seed)) for turn in range(len(family.options)))
        for places in combinations.packed(family, seed):
            yield family.name, combinations.together, (family.name, places, seed)


def run(task):
    _, function, arguments = task
    return function(*arguments)


def judged(tally, whole):
    """Print each section's counts, and give the faults among them. Only a `whole` sweep can answer everything."""
    limits = MOST_REFUSED | {f"{family.name}: pairs": family.most_refused for family in options.FAMILIES}
    print(f"{'':28}{'ran':>7}{'refused':>9}{'limit':>7}")
    for section in sorted({section for section, _ in tally.ran + tally.refused}):
        ran, refused = (sum(n for key, n in own.items() if key[0] == section) for own in (tally.ran, tally.refused))
        limit = limits.get(section, 0)
        print(f"{section:28}{ran:7,}{refused:9,}{limit:7.0%}")
        if refused > limit * (ran + refused) and (whole or section not in ("methods", "options of estimates")):
            yield f"{section}: {refused} of {ran + refused} were refused, which is too many"
    for name in questions.QUESTIONS | questions.SLOW_QUESTIONS if whole else ():
        if not tally.ran["methods", name]:
            yield f"{name} was never answered"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="seeds the studies, and which options share a fit")
    parser.add_argument("--only", nargs="+", help="families of fits, or 'thresholds'")
    parser.add_argument("--refusals", action="store_true", help="print every refusal")
    given, started, tally = parser.parse_args(), time.perf_counter(), Tally()
    chosen = [task for task in tasks(given.seed) if given.only is None or task[0] in given.only]
    with multiprocessing.get_context("spawn").Pool(os.cpu_count()) as pool:
        for own in pool.imap_unordered(run, chosen):
            tally += own
    if given.refusals:
        print(*sorted(tally.notes), sep="\n")
    faults = [*sorted(tally.faults), *judged(tally, whole=given.only is None)]
    faults += [f"{name} is not in the sweep" for name in (*options.unswept_arguments(), *questions.unasked())]
    print(*faults, f"Seed {given.seed}: {len(faults)} faults, in {time.perf_counter() - started:.0f} s", sep="\n")
    return 1 if faults else 0
