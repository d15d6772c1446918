"""How well a latent-state model reproduces the table that it was fitted to."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod

import numpy as np
import pandas as pd
from scipy.special import chdtrc, gammaln, kl_div, logsumexp, xlogy

from emdx.core.arguments import refuse_unused, whole_number
from emdx.core.arrays import MISSING, Array, chunks
from emdx.core.progress import progress
from emdx.data.study import Study
from emdx.errors import DataError, FitWarning, issue
from emdx.estimators.latent.latent_data import TableData
from emdx.estimators.latent.problem import LatentProblem
from emdx.inference.sampling.independent import Sampling
from emdx.models.observable import observable_cells
from emdx.models.patterns import Patterns, log_states
from emdx.models.saturated import Saturated, every_cell
from emdx.results.tables import warned

FEW_EXPECTED = 5
"""A cell with an expected count below this is sparse."""
MAX_CELLS = 2**14
"""The most cells in a table of all the variables that the checks will enumerate."""
MAX_CELLS_WITH_MISSING = 2**11
"""The same limit where values are missing, so that the saturated model must be fitted by EM."""
_LARGEST_FLOAT = 10**300
_NO_LIMIT = 10**9


@dataclass(frozen=True, eq=False)
class Checker:
    """Compares the fit at `theta` (1, parameters) with the saturated multinomial model of each group's table.

    The table's variables are the tests, then the truth if there is one. Missing values are taken as missing at random.
    """

    problem: LatentProblem
    theta: Array

    @property
    def sizes(self) -> tuple[int, ...]:
        """The number of levels of each variable."""
        study = self.problem.study
        return (*study.sizes, *([study.states] if study.truth else []))

    @property
    def seen(self) -> tuple[Patterns, Array]:
        """The patterns that some subject had, and their counts."""
        counts = self.problem.table.sampling.counts[0]
        return self.problem.table.patterns.where(counts > 0), counts[counts > 0]

    def _rows(self, patterns: Patterns) -> Array:
        """The patterns as an array (patterns, variables), without their groups."""
        return np.column_stack([patterns.results, patterns.status])[:, : len(self.sizes)]

    def _patterns(self, rows: Array, group: int) -> Patterns:
        """The inverse of `_rows`, for patterns that are all in one group."""
        tests = len(self.problem.model.sizes)
        status = rows[:, tests] if rows.shape[1] > tests else np.full(len(rows), MISSING)
        return Patterns(rows[:, :tests], status, np.full(len(rows), group))

    def _groups(self, patterns: Patterns) -> Iterator[tuple[int, Array, Saturated]]:
        """Yield each group's index, a mask of its patterns, and the saturated model of those patterns."""
        for group in np.unique(patterns.group):
            in_group = patterns.group == group
            yield group, in_group, Saturated(self._rows(patterns.where(in_group)), self.sizes)

    @property
    def complete(self) -> bool:
        """Whether every subject has a value of every variable."""
        return bool((self._rows(self.seen[0]) != MISSING).all())

    @property
    def enumerable(self) -> bool:
        """Whether the table of all the variables is small enough to list every cell."""
        return prod(self.sizes) <= (MAX_CELLS if self.complete else MAX_CELLS_WITH_MISSING)

    def require_enumerable(self, purpose: str) -> None:
        if not self.enumerable:
            raise DataError(
                f"{purpose} needs the whole table of results, and the limit is {MAX_CELLS:,} cells, or "
                f"{MAX_CELLS_WITH_MISSING:,} with missing values. Take fewer tests, or with fit_latent use "
                "residual_correlations()."
            )

    def log_probabilities(self, theta: Array, patterns: Patterns) -> Array:
        """The model's log P(pattern | group) at each row of `theta`, as (batch, patterns)."""
        blank = self._patterns(np.full((1, len(self.sizes)), MISSING), 0)
        groups = [blank._replace(group=np.array([g])) for g in range(self.problem.study.groups)]
        asked = Patterns.joined([patterns, *groups])
        logs = logsumexp(log_states(self.problem.model, theta, asked, self.problem.specification.shared), axis=1)
        return logs[:, : -len(groups)] - logs[:, -len(groups) :][:, patterns.group]

    def _log_ratios(self, theta: Array, patterns: Patterns, counts: Array) -> Array:
        """log(observed / expected) for `counts` (batch, patterns), and 0 where a count is 0.

        It is the log of the pattern's probability under the saturated model over that at `theta`, which also serves
        where values are missing.
        """
        if not self.complete:
            self.require_enumerable("With missing values, this check")
        saturated = np.empty_like(counts)
        for _, in_group, model in self._groups(patterns):
            saturated[:, in_group], converged = model.probabilities(counts[:, in_group])
            if not converged:
                issue([FitWarning("not_converged", "The saturated model did not converge, so G2 may be too small.")])
        return np.where(counts > 0, xlogy(counts > 0, saturated) - self.log_probabilities(theta, patterns), 0)

    def _expected_patterns(self) -> tuple[Patterns, Array]:
        """Every pattern that a repeat of the study could give if the fit were true, and its expected count.

        In that repeat, results go missing as often as they did among the study's subjects with the same other results.
        """
        seen, counts = self.seen
        patterns, expected = [], []
        for group, in_group, saturated in self._groups(seen):
            whole = np.exp(self.log_probabilities(self.theta, self._patterns(every_cell(self.sizes), group))[0])
            rows, probabilities = saturated.design(counts[in_group], whole / whole.sum())
            patterns.append(self._patterns(rows[probabilities > 1e-40], group))
            expected.append(probabilities[probabilities > 1e-40] * counts[in_group].sum())
        return Patterns.joined(patterns), np.concatenate(expected)

    def degrees_of_freedom(self) -> float:
        """The residual degrees of freedom: those of the study's table, and one for each validation panel."""
        if self.problem.specification.validation and not self.problem.specification.panels():
            raise DataError(
                "With controls, the goodness of fit needs independent binary tests of unknown accuracy, and two "
                "states. Use residual_correlations(), or compare_models with a wider model."
            )
        return self._table_degrees_of_freedom() + len(self.problem.specification.panels())

    def _table_degrees_of_freedom(self) -> float:
        """The number of free parameters that the saturated model can determine, less the latent model's number.

        With missing values, each group counts the rank of the map from its full table to its observable cells. Only
        1 is taken off for all the groups, since the model's parameters include the groups' proportions.
        """
        study, model = self.problem.study, self.problem.model
        if self.complete:
            return min(study.groups * prod(self.sizes) - 1 - model.space.dimension, _LARGEST_FLOAT)
        cells = observable_cells(self.seen[0], study.sizes, study.states, most=_NO_LIMIT)
        covers = (saturated.covers.astype(float) for _, _, saturated in self._groups(cells))
        return sum(int(np.linalg.matrix_rank(c.T @ c, hermitian=True)) for c in covers) - 1 - model.space.dimension

    def goodness_of_fit(self, replicates: int | None, seed: int | None) -> pd.DataFrame:
        """A one-row table of G2 and Pearson's statistic, with their degrees of freedom and p-values.

        G2 = 2 sum O log(O / E) and Pearson's statistic is sum O (O / E - 1), each plus the part of any validation
        panels. For its chi-squared p-value, G2 is divided by 1 + b / df, where b is `_g2_bias`. With `replicates`, the
        table also has a parametric bootstrap p-value for G2, and the number of refits that failed.
        """
        patterns, counts = self.seen
        ratios = self._log_ratios(self.theta, patterns, counts[None])[0]
        df = self.degrees_of_freedom()
        with np.errstate(over="ignore"):
            of_panels = _misfit_of_panels(self.problem, self.theta)[:, 0]
            g2 = max(2 * counts @ ratios + of_panels[0], 0.0)
            pearson = max(counts @ np.expm1(ratios) + of_panels[1], 0.0)
        p_values = chdtrc(float(df), [g2 / (1 + self._g2_bias() / df), pearson]) if df > 0 else [np.nan, np.nan]
        row = {
            "g2": g2,
            "pearson": pearson,
            "df": df if df < 2**62 else float(df),
            "p_value": p_values[0],
            "pearson_p_value": p_values[1],
        }
        raised = []
        if df == 0:
            raised.append(
                FitWarning("saturated", "The model has no degrees of freedom left, so its fit cannot be tested.")
            )
        elif replicates is None and counts.sum() < 5 * (df + self.problem.model.space.dimension + 1):
            raised.append(
                FitWarning(
                    "sparse",
                    "With under 5 subjects a cell, the chi-squared p-values are unreliable. Pass replicates= for "
                    "a bootstrap.",
                )
            )
        if replicates is None:
            refuse_unused("without replicates=", seed=seed)
        else:
            draws = self._simulated_g2(
                whole_number("replicates", replicates, 20, 10**6), whole_number("seed", seed or 0, 0)
            )
            kept = draws[~np.isnan(draws)]
            row |= {
                "bootstrap_p_value": (1 + (kept >= g2 - 1e-6).sum()) / (1 + len(kept)),
                "failed": len(draws) - len(kept),
            }
        return warned(pd.DataFrame([row]), raised)

    def _g2_bias(self) -> float:
        """By how much sparse cells raise the mean of G2, in the manner of Williams (1976); never below 0.

        It is the sum over those cells of E[Poisson deviance] - 1. It is 0 if the table is too large to enumerate.
        """
        expected = self._expected_patterns()[1] if self.enumerable else np.zeros(0)
        few, counts = expected[expected < FEW_EXPECTED], np.arange(8 * FEW_EXPECTED)[:, None]
        probabilities = np.exp(xlogy(counts, few) - few - gammaln(counts + 1))
        return max(float((probabilities * (2 * kl_div(counts, few) - 1)).sum()), 0.0)

    def _simulated_g2(self, replicates: int, seed: int) -> Array:
        """G2 for each parametric bootstrap sample after refitting, or NaN where the refit did not converge.

        The samples keep the groups' sizes, and any validation counts are drawn again at the fitted accuracies.
        """
        self.require_enumerable("The parametric bootstrap")
        patterns, expected = self._expected_patterns()
        rng = np.random.default_rng(seed)
        validation = self.problem.specification.validation
        accuracy = None
        if validation is not None:
            accuracy = validation.probabilities(self.problem.tabulation().classification(self.theta))[0]
        draws = []
        with progress("Bootstrap", self.problem.control.progress) as report:
            for part in chunks(replicates, max(len(expected) + self.problem.model.space.size**2, 2**14)):
                counts = np.zeros((part.stop - part.start, len(expected)))
                for _, in_group, _ in self._groups(patterns):
                    subjects = expected[in_group].sum()
                    counts[:, in_group] = rng.multinomial(round(subjects), expected[in_group] / subjects, len(counts))
                refit = self.problem.revalidated(len(counts), rng, accuracy).refitted(
                    self.theta, TableData(patterns, Sampling(counts))
                )
                g2 = 2 * (counts * self._log_ratios(refit.theta, patterns, counts)).sum(axis=1)
                g2 += _misfit_of_panels(refit.problem, refit.theta)[0]
                draws.append(np.where(refit.converged, g2, np.nan))
                report(part.stop / replicates)
        return np.concatenate(draws)

    def observed_and_expected(self) -> tuple[Patterns, Array, Array]:
        """The patterns that were seen or could be, in order, with their observed and their expected counts.

        If the table is too large to enumerate, only the patterns that were seen are listed.
        """
        seen, counts = self.seen
        expected = counts * np.exp(-self._log_ratios(self.theta, seen, counts[None])[0])
        possible, expected_of_possible = self._expected_patterns() if self.enumerable else (seen, expected)
        both = Patterns.joined([seen, possible])
        first = np.unique(np.column_stack([both.group, self._rows(both)]), axis=0, return_index=True)[1]
        return (
            both.where(first),
            np.concatenate([counts, 0 * expected_of_possible])[first],
            np.concatenate([expected, expected_of_possible])[first],
        )

    def patterns(self) -> pd.DataFrame:
        """A table of the patterns, with observed and expected counts and Pearson residuals, (O - E) / sqrt(E)."""
        patterns, observed, expected = self.observed_and_expected()
        with np.errstate(divide="ignore"):
            figures = {
                "observed": observed.astype(int),
                "expected": expected,
                "residual": (observed - expected) / np.sqrt(expected),
            }
        return pd.concat([labelled(self.problem.study, patterns), pd.DataFrame(figures)], axis=1)

    def whole_tables(self) -> Array | None:
        """Each group's full table of counts (groups, *sizes), with missing values filled in by the saturated model.

        It is None if no test result is missing, or if there are too many cells.
        """
        seen, counts = self.seen
        if (seen.results != MISSING).all() or not self.enumerable:
            return None
        tables = [
            model.table(counts[None, in_group])[0][0] * counts[in_group].sum()
            for _, in_group, model in self._groups(seen)
        ]
        return np.reshape(tables, (-1, *self.sizes))


def labelled(study: Study, patterns: Patterns) -> pd.DataFrame:
    """A table of the patterns' groups, results and truth, in the user's labels, with None for a missing value."""
    codings, table = [*study.tests, *([study.truth] if study.truth else [])], pd.DataFrame()
    labels = [("group", study.grouping.labels if study.grouping else ()), *((c.name, c.labels) for c in codings)]
    for (name, values), codes in zip(labels, [patterns.group, *patterns.results.T, patterns.status], strict=False):
        if values:
            column = pd.Series(np.array([*values, None], dtype=object)[codes])
            table.insert(table.shape[1], name, column, allow_duplicates=True)
    return table


def _misfit_of_panels(problem: LatentProblem, theta: Array) -> Array:
    """The validation panels' contributions to G2 and to Pearson's statistic, as (2, batch); zeros if there are none."""
    validation = problem.specification.validation
    if validation is None:
        return np.zeros((2, 1))
    return np.array(validation.misfit(validation.probabilities(problem.tabulation().classification(theta))))
