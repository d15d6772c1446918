"""Whether the default interval and comparison keep their promise, beside Wald's."""

from collections.abc import Iterator
from itertools import product

import pandas as pd
from harness import Figure, show

import emdx

REPLICATES = 2000
SIZES, PREVALENCES = (50, 200, 1000, 5000), (0.05, 0.2, 0.5)
# The share verified of positives, then of negatives.
VERIFICATION = {"light": (0.6, 0.05), "moderate": (0.9, 0.2), "full": (1.0, 1.0)}


def coverage() -> Iterator[Figure]:
    parts = []
    for reference, n, prevalence, name in product([None, (0.95, 0.9)], SIZES, PREVALENCES, VERIFICATION):
        rates = dict(zip((1, 0), VERIFICATION[name], strict=True))
        design = emdx.Design(prevalence, {"scan": (0.85, 0.8)}, verification=rates, reference=reference)
        default, wald = (
            design.evaluate(n, ["sensitivity", "specificity"], replicates=REPLICATES, interval=i)
            for i in ("auto", "wald")
        )
        setting = {
            "reference": "imperfect" if reference else "perfect",
            "n": n,
            "prevalence": prevalence,
            "verified": name,
        }
        parts.append(
            default[["measure", "coverage"]].assign(**setting, wald=wald.coverage, failed=default.failed / REPLICATES)
        )
    found = pd.concat(parts)
    print(found.groupby(["reference", "n"])[["coverage", "wald", "failed"]].agg(["min", "max"]).round(3))
    print("Under 92%:", found[found.coverage < 0.92].round(3).to_string(index=False), sep="\n")
    yield Figure("least coverage of the default interval", found.coverage.min(), at_least=0.92)


def size() -> Iterator[Figure]:
    rows = []
    for n, prevalence, name, measure in product(SIZES, (0.05, 0.5), VERIFICATION, ("sensitivity", "specificity")):
        positive, negative = VERIFICATION[name]
        rates = {(1, 1): positive, (1, 0): positive, (0, 1): positive, (0, 0): negative}
        design = emdx.Design(prevalence, {"a": (0.85, 0.8), "b": (0.85, 0.8)}, verification=rates)
        default, wald = (design.power(n, measure, replicates=REPLICATES, interval=i) for i in ("auto", "wald"))
        # Among the studies that could be fitted at all.
        fitted = 1 - default.failed / REPLICATES
        rows.append((n, default.power / fitted, wald.power / fitted))
    found = pd.DataFrame(rows, columns=["n", "default", "wald"])
    print(found.groupby("n").agg(["min", "max"]).round(3))
    yield Figure("largest size of the default comparison", found.default.max())


def figures() -> Iterator[Figure]:
    yield from coverage()
    yield from size()


if __name__ == "__main__":
    show(figures())
