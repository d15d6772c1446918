"""Posterior predictive checks: the observed counts beside replicated ones, simulated at each of some draws."""

from dataclasses import dataclass, replace
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax, xlogy

from emdx.control import Control
from emdx.core.arrays import MISSING, Array, Margin, chunks
from emdx.data.groups import Grouping
from emdx.data.study import Study
from emdx.engine.compute.namespace import sum_by
from emdx.errors import DataError
from emdx.estimators.bayes.draws import Draws
from emdx.estimators.latent.latent_data import TableData
from emdx.estimators.latent.model_checks.goodness_of_fit import Checker, labelled
from emdx.estimators.latent.model_checks.residuals import correlation
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.subjects import Subjects
from emdx.inference.sampling.independent import Sampling
from emdx.models.patterns import Patterns, margin_patterns

MAX_CHECKED_CELLS = 2**20
MAX_PAIRED_TESTS = 30
_CHECKED_DRAWS = 400


class Replicates(NamedTuple):
    """The observed, expected and replicated counts of some patterns, each as (draws, patterns).

    `observed` varies between draws only if missing results were imputed, and may otherwise have just one row.
    """

    patterns: Patterns
    observed: Array
    expected: Array
    repeated: Array


def predictive_check(draws: Draws, seed: int) -> tuple[pd.DataFrame, float]:
    """A table of each pattern's observed and expected count and 95% predictive interval; and the predictive p-value.

    The discrepancy is G2 = 2 sum(count log(count / expected)), plus that of any validation counts. The p-value is the
    proportion of draws at which the replicate's G2 is at least that of the data.
    """
    rng, study = np.random.default_rng(seed), draws.model.study
    if draws.model.design is None and not study.by_row:
        study, repeats = _as_collected(draws, rng)
    else:
        study = replace(study, grouping=next(iter(draws.model.partitions.values()), None))
        repeats = _completed(draws, tuple(range(len(study.tests))), study.truth is not None, rng)
    observed_g2, replicated_g2 = (
        2 * xlogy(counts, counts / np.maximum(repeats.expected, 1e-300)).sum(axis=1)
        for counts in (repeats.observed, repeats.repeated)
    )
    of_panels = _misfit_of_panels(draws, rng)
    lower, upper = np.quantile(repeats.repeated, [0.025, 0.975], axis=0, method="inverted_cdf").astype(int)
    observed = repeats.observed.mean(axis=0)
    figures = {
        "observed": observed.astype(int) if (repeats.observed == observed).all() else observed,
        "expected": repeats.expected.mean(axis=0),
        "lower": lower,
        "upper": upper,
    }
    table = pd.concat([labelled(study, repeats.patterns), pd.DataFrame(figures)], axis=1)
    return table, float((replicated_g2 + of_panels[1] >= observed_g2 + of_panels[0]).mean())


def _misfit_of_panels(draws: Draws, rng: np.random.Generator) -> tuple[Array | float, Array | float]:
    """G2 of the validation counts and G2 of a binomial replicate of them, at each checked draw; or 0 with none."""
    if (validation := draws.specification.validation) is None or not validation.panels():
        return 0.0, 0.0
    probabilities = validation.probabilities(draws.model.posterior.classification(draws.thinned(_CHECKED_DRAWS)))
    repeated = replace(validation, right=rng.binomial(validation.tested.astype(int), probabilities))
    return validation.misfit(probabilities)[0], repeated.misfit(probabilities)[0]


@dataclass(frozen=True, eq=False)
class _AtDraws(Checker):
    """A `Checker` that takes its probabilities from posterior draws.

    A pattern's group is an index into `settings`, each of which is a population and an operator.
    """

    draws: Draws
    settings: Subjects

    def log_probabilities(self, theta: Array, patterns: Patterns) -> Array:
        subjects = self.settings.chosen(patterns.group)
        outcomes = {name: column for name, column in patterns.columns().items() if name != "group"}
        return logsumexp(self.draws.log_states(replace(subjects, columns=subjects.columns | outcomes), theta), axis=1)


def _by_operator(draws: Draws, settings: Subjects) -> Grouping | None:
    """A grouping that labels the settings: by population, by operator, or by both. It is None with neither."""
    model = draws.model
    groupings = {**model.partitions, **model.groupings}
    if "operator" not in groupings or not model.study.grouping:
        return next(iter(groupings.values()), None)
    by_column = [
        [
            f"{grouping.names[0]}={grouping.labels[code]}" if len(grouping.names) == 1 else grouping.labels[code]
            for code in settings.columns[column]
        ]
        for column, grouping in groupings.items()
    ]
    return Grouping((), (), tuple(", ".join(map(str, dict.fromkeys(parts))) for parts in zip(*by_column, strict=True)))


def _as_collected(draws: Draws, rng: np.random.Generator) -> tuple[Study, Replicates]:
    """Replicate a study with no formula. Return the study, regrouped by population and operator, and the counts.

    A replicate is a multinomial sample of each group's size. Who gets which tests, given the results seen so far, stays
    as it was in the study.
    """
    seen = draws.model.subjects.seen()
    settings = seen.blank()
    study = replace(
        draws.model.study,
        grouping=_by_operator(draws, settings),
        results=seen.columns["results"].T,
        status=seen.columns["status"],
        group=settings.rows.astype(int),
        counts=seen.counts,
    )
    specification, mean = replace(draws.specification, study=study), draws.values.mean(axis=0, keepdims=True)
    data = TableData(specification.patterns, Sampling(study.counts[None]))
    checker = _AtDraws(
        LatentProblem(specification, draws.model.posterior.latent, data, Control()), mean, draws, settings
    )
    checker.require_enumerable("The posterior predictive check")
    patterns, observed, expected = checker.observed_and_expected()
    values = draws.thinned(_CHECKED_DRAWS)
    # Rescale the counts expected at the posterior mean to each draw's probabilities.
    expected = expected * np.exp(
        checker.log_probabilities(values, patterns) - checker.log_probabilities(mean, patterns)
    )
    repeated = np.empty_like(expected)
    for group in np.unique(patterns.group):
        in_group = patterns.group == group
        subjects = observed[in_group].sum()
        probabilities = expected[:, in_group] / expected[:, in_group].sum(axis=1, keepdims=True)
        expected[:, in_group] = subjects * probabilities
        repeated[:, in_group] = rng.multinomial(round(subjects), probabilities)
    return study, Replicates(patterns, observed[None], expected, repeated)


def _completed(draws: Draws, tests: tuple[int, ...], with_truth: bool, rng: np.random.Generator) -> Replicates:
    """The observed, expected and replicated tables of these tests, in each group of the model's first partition.

    Each draw first imputes the subjects' missing results and states, so the observed table varies between draws. A
    replicate keeps the subjects' covariates. The tables are also split by the state if `with_truth`.
    """
    model, study = draws.model, draws.model.study
    seen, column = model.subjects.seen(), next(iter(model.partitions), "group")
    shape = study.states, *(study.sizes[test] for test in tests)
    if len(seen) * prod(shape) > MAX_CHECKED_CELLS:
        raise DataError(
            f"This check needs every pattern of results for each of {len(seen):,} kinds of subject, and the limit is "
            f"{MAX_CHECKED_CELLS:,} in all. Take fewer tests, or round the covariates."
        )
    cells = margin_patterns(Margin(tests, shape), len(study.tests), 1)
    settings = seen.blank()
    settings_in_cells = settings.with_each({"results": cells.columns()["results"]})
    in_cells = seen.chosen(np.arange(len(seen)).repeat(len(cells.status)))
    seen_results, asked = in_cells.columns["results"], np.tile(cells.columns()["results"], len(seen))
    agrees = ((seen_results == asked) | (seen_results == MISSING) | (asked == MISSING)).all(axis=0)
    filled = replace(in_cells, columns=in_cells.columns | {"results": np.maximum(seen_results, asked)}).chosen(agrees)
    groups = int(seen.columns[column].max()) + 1

    def by_group(subjects: Subjects, counts: Array) -> Array:
        """Sum counts (draws, kinds, states x cells) within groups, to give (draws, groups x patterns)."""
        counts = counts.reshape(*counts.shape[:2], study.states, -1)
        counts = counts.mT.reshape(*counts.shape[:2], -1) if with_truth else counts.sum(axis=2)
        return sum_by(counts.mT, subjects.columns[column].astype(int), groups).mT.reshape(len(counts), -1)

    def probabilities(logs: Array, kinds: int) -> Array:
        """Normalise logs (draws, states, kinds x cells) within each kind, to give (draws, kinds, states x cells)."""
        by_kind = logs.reshape(*logs.shape[:2], kinds, -1).swapaxes(1, 2)
        return softmax(by_kind.reshape(len(logs), kinds, -1), axis=-1)

    values, parts = draws.thinned(_CHECKED_DRAWS), []
    for part in chunks(len(values), len(seen) * prod(shape)):
        logs = np.full((part.stop - part.start, study.states, len(agrees)), -np.inf)
        logs[..., agrees] = draws.log_states(filled, values[part])
        predicted = probabilities(draws.log_states(settings_in_cells, values[part]), len(settings))
        observed = by_group(seen, rng.multinomial(seen.counts.astype(int), probabilities(logs, len(seen))))
        repeated = by_group(settings, rng.multinomial(settings.counts.astype(int), predicted))
        parts.append((observed, by_group(settings, settings.counts[:, None] * predicted), repeated))
    group, cell, state = np.indices((groups, len(cells.status), study.states if with_truth else 1)).reshape(3, -1)
    patterns = Patterns(cells.results[cell], state if with_truth else cells.status[cell], group)
    return Replicates(patterns, *map(np.concatenate, zip(*parts, strict=True)))


def residual_correlations(draws: Draws) -> pd.DataFrame:
    """A table of each pair of tests' observed and expected correlation, and their difference, as posterior means.

    `z` is that residual over the standard deviation, across draws, of a replicate's correlation less the expected one.
    The highest `z` comes first.
    """
    study, rng, rows = draws.model.study, np.random.default_rng(0), []
    if not 2 <= len(study.tests) <= MAX_PAIRED_TESTS:
        raise DataError(f"Residual correlations need from 2 to {MAX_PAIRED_TESTS} tests. Fit that many at a time.")
    for pair in combinations(range(len(study.tests)), 2):
        tests = [study.tests[test] for test in pair]
        observed, expected, repeated = (
            np.array([correlation(table.reshape(-1, tests[0].size, tests[1].size), tests) for table in counts])
            for counts in _completed(draws, pair, False, rng)[1:]
        )
        usable = np.isfinite(observed + expected + repeated)
        figures = [np.nan] * 4
        if usable.sum() > 1:
            residual, noise = (observed - expected)[usable].mean(), (repeated - expected)[usable].std()
            figures = [observed[usable].mean(), expected[usable].mean(), residual, residual / max(noise, 1e-12)]
        rows.append((tests[0].name, tests[1].name, *figures))
    table = pd.DataFrame(rows, columns=["first", "second", "observed", "expected", "residual", "z"])
    return table.sort_values("z", ascending=False, ignore_index=True)
