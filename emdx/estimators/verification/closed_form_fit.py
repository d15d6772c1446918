"""Begg and Greenes's closed form as a fit: its refusals, its warnings and its analysis."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from emdx.control import Control
from emdx.core.arguments import as_list, is_number, pair
from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import counted, span
from emdx.data.study import Study
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning, NotIdentifiedError
from emdx.estimators.common import finished, too_few_to_measure
from emdx.inference.closed_form import ClosedForm
from emdx.inference.intervals import profile_note
from emdx.inference.measures import DEFAULT
from emdx.inference.sampling import choice
from emdx.models import begg_greenes as model
from emdx.report.descriptions import of_verification
from emdx.results import tables
from emdx.results.analysis import Analysis, Trait, by_row, catalogue_of
from emdx.results.fit import Fit
from emdx.results.options import Options

MAX_CELLS = 1_000_000
FEW_VERIFIED = 5


def refuse_never_verified(study: Study, remedy: str) -> None:
    """Raise `NotIdentifiedError`, ending with `remedy`, if some pattern of results occurs but was never verified."""
    estimate = ClosedForm.of(_counts(study)[None])
    if (never := model.undetermined(estimate.observed[0])).any():
        raise NotIdentifiedError(
            f"{_never_verified(study, estimate, never)}, so the data cannot say how many of them are diseased. {remedy}"
        )


def never_verified_remedy(study: Study, opening: str) -> str:
    """The advice for a pattern that was never verified, as a sentence that starts with `opening`."""
    # One test with a result that was never verified is beyond fit_latent too.
    for_several = (
        "; or name one test, and put the others in covariates=; or assume that the tests are independent given the "
        "state, with fit_latent"
    )
    return (
        f"{opening} bounds and what is still determined{for_several if len(study.tests) > 1 else ''}; or merge "
        f"{'strata or ' if study.grouping else ''}rare results."
    )


def closed_form_fit(study: Study, ratio: Any, partial: bool, control: Control, profiled: bool = True) -> Fit:
    """The fit by Begg and Greenes's closed form: P(results) from everyone, and P(state | results) from the verified.

    With `profiled=False` the warnings do not point to profile intervals, for a caller whose own fit has none.
    """
    estimate = ClosedForm.of(_counts(study)[None])
    never = model.undetermined(estimate.observed[0])
    if not partial and never.any():
        opening = "Pass partial=True (--partial)" + (" in place of ratio=" if ratio is not None else "")
        refuse_never_verified(study, never_verified_remedy(study, f"{opening} for"))
    estimate = replace(estimate, open=never)
    if not study.sampling_design.independent:
        patterns = np.ravel_multi_index((study.group, *study.results.T), estimate.shape, mode="clip")
        places = np.minimum(np.searchsorted(estimate.patterns, patterns), len(estimate.patterns) - 1)
        # Each of the study's patterns as a cell of the flattened `observed`. MISSING wraps round to the last state.
        kinds = places * (study.states + 1) + study.status % (study.states + 1)
        estimate = replace(estimate, sampling=choice.of_patterns(study, kinds, estimate.observed.size))
    if ratio is not None:
        ratio = _checked_ratio(study, ratio)
        if refusal := _impossible(study, estimate, ratio):
            raise DataError(refusal)
        estimate = _with_ratio(estimate, ratio)
    analysis = Verification(
        study=study,
        catalogue=catalogue_of(study, usual=(*DEFAULT, "false_positive_rate") if never.any() else DEFAULT),
        estimate=estimate,
        standard=study.status,
        description=of_verification.closed_form(study, ratio),
        control=control,
    )
    in_group = np.bincount(study.group, study.counts)[estimate.patterns // prod(study.sizes), None]
    loglik = model.loglik(estimate.joint[0] / in_group, estimate.observed[0], estimate.ratio[estimate.patterns])
    return finished(
        analysis,
        float(loglik),
        estimate.n_params,
        _warnings(study, estimate, profile_note(estimate) if profiled else ""),
    )


def require_every_result(study: Study, table: Table) -> None:
    lacking = (study.results == MISSING) & (study.counts > 0)[:, None]
    if lacking.any():
        test = int(lacking.any(axis=0).argmax())
        subjects = study.unweighted.counts[lacking[:, test]].sum()
        raise DataError(
            f"Test {study.names[test]!r} has no result for {counted(subjects, 'subject')} "
            f"(first in {table.locate(int(lacking[study.rows, test].argmax()))}). fit_verification needs every "
            "result; fit_latent (emdx latent) takes the same truth, and handles missing results."
        )


def _counts(study: Study) -> Array:
    """The table of subjects (groups, *levels of each test, states + 1), with the unverified as a last state."""
    cells = study.groups * prod(study.sizes) * study.states
    if cells > MAX_CELLS:
        raise DataError(
            f"The table of these {len(study.tests)} tests{' and strata' if study.grouping else ''} would have over "
            f"{MAX_CELLS:,} cells, which is the limit. Take fewer at a time, or use fit_latent."
        )
    counts = np.zeros((study.groups, *study.sizes, study.states + 1))
    occupied = study.counts > 0
    np.add.at(
        counts, (study.group[occupied], *study.results[occupied].T, study.status[occupied]), study.counts[occupied]
    )
    return counts


def _describe(study: Study, pattern: int) -> str:
    """The results and group of a pattern in words, given its flat index in the table of (groups, *levels)."""
    group, *results = np.unravel_index(pattern, (study.groups, *study.sizes))
    return study.describe([int(result) for result in results], int(group))


def _never_verified(study: Study, estimate: ClosedForm, never: Array) -> str:
    """The clause "Nobody was verified with ...", which names up to three of the patterns marked in `never`."""
    named = zip(estimate.patterns[never][:3], _unweighted(study).observed[0, never, -1], strict=False)
    patterns = [f"{_describe(study, pattern)} ({counted(subjects, 'subject')})" for pattern, subjects in named]
    return f"Nobody was verified with {' or with '.join(patterns)}{_more(never.sum() - 3, 'pattern')}"


def _more(number: int, noun: str) -> str:
    return f", and {counted(number, f'more {noun}')}" if number > 0 else ""


def _checked_ratio(study: Study, ratio: Any) -> tuple[float, float]:
    if study.sizes != (2,) or study.states != 2:
        raise DataError("Verification ratios need exactly one test with two levels, and two states. Use bounds().")
    return pair("ratio", ratio, "[k0, k1], for a negative and a positive result")


def _impossible(study: Study, estimate: ClosedForm, ratio: tuple[float, float]) -> str | None:
    """The message that refuses verification ratios which the counts rule out, or None if both are possible."""
    lows, highs = model.ratio_range(estimate.observed[0])
    for result, k in enumerate(ratio):
        with_result = estimate.patterns % 2 == result
        low, high = lows[with_result].max(initial=0), highs[with_result].min(initial=np.inf)
        if k == 0 or not low * (1 - 1e-12) <= k <= high * (1 + 1e-12):
            return (
                f"A ratio of {k:g} for {study.names[0]}={study.tests[0].labels[result]} is impossible with these "
                f"counts{' in some stratum' if study.grouping else ''}. It must be positive, and between "
                f"{span(low, high)}."
            )
    return None


def _with_ratio(estimate: ClosedForm, ratio: tuple[float, float]) -> ClosedForm:
    """The estimate under the verification ratios (k0, k1), which are the same in every group."""
    return replace(estimate, ratio=np.tile([[1, ratio[0]], [1, ratio[1]]], (estimate.shape[0], 1)))


def _warnings(study: Study, estimate: ClosedForm, note: str) -> Iterator[FitWarning]:
    """The closed form's warnings. `note` is added to the one about empty cells."""
    if estimate.open.any():
        yield FitWarning(
            "partial",
            f"{_never_verified(study, estimate, estimate.open)}. Every measure that depends on their true state "
            "is left "
            "blank. Ratios of two tests' sensitivities or false-positive rates may still be known, and bounds "
            "always are.",
        )
    empty = np.ones((prod(estimate.shape), study.states), dtype=bool)
    empty[estimate.patterns] = estimate.joint[0] == 0
    if empty.any():
        names = study.state_names
        cells = [f"{names[state]} with {_describe(study, pattern)}" for pattern, state in np.argwhere(empty)[:3]]
        yield FitWarning(
            "boundary",
            f"No verified subject is {'; or '.join(cells)}{_more(empty.sum() - 3, 'cell')}. That probability is "
            "estimated as 0. A measure that this puts at the end of its range has no standard error, and the others' "
            f"are too small, because they hold it at 0.{note}",
        )
    yield from sparse_patterns(study)
    yield from too_few_to_measure(study)


def _unweighted(study: Study) -> ClosedForm:
    """The closed form of the unweighted counts, for messages that count subjects."""
    return ClosedForm.of(_counts(study.unweighted)[None])


def sparse_patterns(study: Study) -> Iterator[FitWarning]:
    """Yield a warning if some pattern of results has verified subjects, but under `FEW_VERIFIED` of them."""
    estimate = _unweighted(study)
    verified = estimate.observed[0, :, :-1].sum(axis=1)
    if len(few := np.flatnonzero((verified > 0) & (verified < FEW_VERIFIED))):
        totals = estimate.observed[0].sum(axis=1)
        named = [f"{_describe(study, estimate.patterns[i])} ({verified[i]:.0f} of {totals[i]:,.0f})" for i in few[:3]]
        yield FitWarning(
            "sparse",
            f"Under {FEW_VERIFIED} subjects were verified with {'; '.join(named)}{_more(len(few) - 3, 'pattern')}. A "
            "single false negative more or less can move sensitivity a long way. Verify more of them if you can.",
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Verification(Analysis):
    """The analysis behind a closed-form fit of `fit_verification`."""

    traits = (Trait.CLOSED_FORM,)

    estimate: ClosedForm

    def risks(self, table: Table | None) -> Array:
        study = self.study if table is None else self.study.recode_once(table)
        estimate = self.estimate
        if table is not None:
            require_every_result(study, table)
        expected, observed = estimate.joint[0], estimate.observed[0]
        if table is None or study.has_truth_in(table):
            # Being unverified is itself known, so take the risk among the unverified, which differs under ratio=.
            expected = np.where(observed[:, -1:] > 0, np.maximum(expected - observed[:, :-1], 0), expected)
        risks = np.full((prod(estimate.shape), study.states), np.nan)
        risks[estimate.patterns[~estimate.open]] = (expected / expected.sum(axis=1, keepdims=True))[~estimate.open]
        patterns = np.ravel_multi_index((study.group, *study.results.T), estimate.shape, mode="clip")
        return by_row(study, np.where((study.results == MISSING).any(axis=1)[:, None], np.nan, risks[patterns]))

    def _smoothed(self, study: Study, counts: Array, prior: Array) -> Array:
        """The smoothed risks (batch, patterns, states) of `study`, from a batch of counts of the fitted patterns.

        A state's risk is proportional to its verified subjects with the same group and results, plus its pseudo-count
        in `prior`.
        """
        if (self.estimate.ratio != 1).any():
            raise DataError("A rule cannot be smoothed or cross-validated under ratio=. Fit again without it.")
        ours, theirs = (
            np.ravel_multi_index((s.group, *s.results.T), self.estimate.shape, mode="clip") for s in (self.study, study)
        )
        patterns, place = np.unique(np.concatenate([ours, theirs]), return_inverse=True)
        verified = np.zeros((len(patterns), 3, len(counts)))
        np.add.at(verified, (place[: len(ours)], self.study.status), counts.T)
        smoothed = np.moveaxis(verified[place[len(ours) :], :2], -1, 0) + prior
        with np.errstate(invalid="ignore"):
            return smoothed / smoothed.sum(axis=-1, keepdims=True)

    def smoothed_risks(self, table: Table | None, prior: Array) -> Array:
        study = self.study if table is None else self.study.recode_once(table)
        if table is not None:
            require_every_result(study, table)
        return by_row(study, self._smoothed(study, self.study.counts[None], prior)[0])

    def refitted_risks(self, counts: Array, prior: Array) -> Array:
        return self._smoothed(self.study, counts, prior)[..., 1]

    def ratio_grid(self) -> tuple[Array, float]:
        """A geometric grid of the possible ratios k0, within 0.05 to 20, and the fit's own k1."""
        _checked_ratio(self.study, (1, 1))
        lows, highs = model.ratio_range(self.estimate.observed[0, self.estimate.patterns % 2 == 0])
        low = max(lows.max(initial=0), 0.05)
        high = min(highs.min(initial=np.inf), 20)
        if high / low < 1.01:
            raise DataError("Every negative was verified, so there is no ratio to vary. Try plot('forest').")
        return np.geomspace(low, high, 17), float(self.estimate.ratio[1, 1])

    def over_ratios(self, ratios: Any, measures: Any, options: Options) -> pd.DataFrame:
        """The estimates under each pair of verification ratios, stacked, and blank for a pair that is impossible.

        `ratios` holds pairs [k0, k1], or numbers, of which every pair is tried.
        """
        given = as_list(ratios)
        if not given:
            raise DataError("ratios is empty. Give pairs [k0, k1], or numbers, of which every pair is then tried.")
        if self.estimate.open.any():
            raise DataError("Verification ratios need somebody verified with each result. Use bounds().")
        keys = [quantity.key for quantity in self.catalogue.quantities(measures, options.checked_losses())]
        blank = tables.keyed(keys).assign(estimate=np.nan, std_error=np.nan, lower=np.nan, upper=np.nan, interval=None)
        parts = []
        for given_ratio in product(given, repeat=2) if all(map(is_number, given)) else given:
            ratio = _checked_ratio(self.study, given_ratio)
            possible = _impossible(self.study, self.estimate, ratio) is None
            moved = replace(self, estimate=_with_ratio(self.estimate, ratio))
            part = tables.estimates(moved, measures, options) if possible else blank.copy()
            parts.append(({"k0": ratio[0], "k1": ratio[1], "possible": possible}, part))
        return tables.stacked(parts)
