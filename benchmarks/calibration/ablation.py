"""What each small-sample rule is for: the same simulated studies, with it and without it.

`python -m calibration.ablation` prints the table of docs/methods/intervals.md.
Give words of a rule's name to run only that.
"""

import argparse
import sys
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from calibration import chosen, new_seed
from calibration.judging import measured
from calibration.page import table


class Rule(NamedTuple):
    """A rule's `place` in `emdx`, what stands in without it, and the `setting` and `studies` to try it on."""

    place: str
    neutral: Any
    setting: str
    studies: int


def first(value, *others):
    return value


def only_on_a_boundary(errors):
    return 1.0 * (errors == 0)


def only_if_unknown(design_effect, typical, errors):
    return np.where(np.isfinite(design_effect) & (design_effect > 0), design_effect, typical)


def only_the_best(table, best, risk, level):
    return best, best


def weightless(steps, frequency):
    return np.zeros(steps.shape[:-1])


RULES = {
    "Few errors": Rule(
        "inference.small_sample.few_errors:scarcity", only_on_a_boundary, "Closed form, 460 subjects", 600
    ),
    "An empty cell": Rule(
        "inference.small_sample.few_errors:Lenient.has_bonus", False, "Closed form, 300 subjects", 600
    ),
    "Other local maxima": Rule(
        "inference.small_sample.local_maxima:with_local_maxima", first, "a random effect, 100 subjects", 60
    ),
    "A penalty on slopes": Rule(
        "inference.small_sample.slope_penalty:with_slope_penalty", lambda likelihood: None, "three covariates, 300", 60
    ),
    "Sampled covariates": Rule(
        "inference.small_sample.sampled_covariates:with_sampled_covariates", first, "Latent regression, 400 s", 200
    ),
    "A group's own table": Rule(
        "inference.small_sample.own_table:covering_own_tables", first, "10 groups, prevalence 0.000", 140
    ),
    "A fit without the groups": Rule(
        "inference.small_sample.without_groups:reaching_the_fit_without_groups",
        first,
        "free, three tests, population=",
        200,
    ),
    "Clusters of one": Rule("inference.sampling.independent:for_clusters_of_one", first, "six cases", 100),
    "Few clusters": Rule(
        "inference.small_sample.design_effect:few_clusters_factor",
        np.ones_like,
        "Clusters, 12 clusters, accuracy (0.85",
        400,
    ),
    "No gain from clusters": Rule(
        "inference.small_sample.design_effect:no_gain_from_clusters",
        first,
        "Clusters, 12 clusters, accuracy (0.85",
        400,
    ),
    "The typical weight": Rule(
        "inference.small_sample.design_effect:toward_typical_weight", only_if_unknown, "unequal weights", 400
    ),
    "Satterthwaite": Rule("inference.small_sample.design_effect:satterthwaite", first, "six clusters", 100),
    "A corrected prevalence": Rule("inference.small_sample.beta:limit_of_an_excess", first, "80 groups", 150),
    "The bias of raters": Rule(
        "inference.small_sample.beta:allowing_for_bias", first, "Raters, 4000 subjects, each read by 5", 20
    ),
    "One more subject": Rule("inference.small_sample.beta:typical_step", weightless, "ipw, 1000 subjects", 400),
    "A cut-off's crossing": Rule(
        "inference.small_sample.crossing:not_rejected", only_the_best, "Cut-offs, 300 subjects", 300
    ),
    "Few groups": Rule(
        "inference.small_sample.few_groups:cut_off_ratio", lambda few, level: 1.0, "10 herds of 30, sd 1.0", 200
    ),
    "A penalised spread": Rule(
        "estimators.latent.groups.grouped_estimate:GroupedEstimate.for_predictions",
        first,
        "10 herds of 30, sd 0.4",
        200,
    ),
}


def remove(name: str) -> None:
    """In this process, put the rule's stand-in in its place, wherever that has been imported."""
    rule = RULES[name]
    module_name, _, path = rule.place.partition(":")
    module = import_module(f"emdx.{module_name}")
    owner, _, attribute = path.rpartition(".")
    if owner:
        setattr(getattr(module, owner), attribute, rule.neutral)
        return
    function = getattr(module, attribute)
    for loaded in list(sys.modules.values()):
        if vars(loaded).get(attribute) is function:
            setattr(loaded, attribute, rule.neutral)


def _row(name: str, seed: int) -> list[str]:
    """The measure that suffers most without the rule: in its width if that is checked, and else in its coverage."""
    rule = RULES[name]
    (study,) = (replace(study, studies=rule.studies) for study in chosen((rule.setting,)))
    kept, removed = (
        pd.concat(measured([study], seed, confirm=False, prepare=prepare)) for prepare in (None, partial(remove, name))
    )
    if kept.wider.notna().any():
        worst = removed.wider.idxmax()
        figures = [f"{rows.wider[worst]:+.0%} in width" for rows in (kept, removed)]
    else:
        worst = removed.rate.where(removed.rate < kept.rate, 2).idxmin()
        figures = [f"{rows.rate[worst]:.1%}" for rows in (kept, removed)]
    return [name, f"{study.family}: {study.name}", kept.measure[worst], str(rule.studies), *figures]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m calibration.ablation")
    parser.add_argument("words", nargs="*", help="run only the rules whose name holds one of these")
    parser.add_argument("--seed", type=int, help="repeat an earlier run")
    given = parser.parse_args()
    seed = new_seed() if given.seed is None else given.seed
    names = [name for name in RULES if not given.words or any(word in name for word in given.words)]
    rows = [_row(name, seed) for name in names]
    print(table(["Rule", "Setting", "Measure", "Studies", "With it", "Without it"], rows))
