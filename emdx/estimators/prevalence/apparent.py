"""The apparent prevalence, which is the proportion who test positive, and its correction to the true prevalence."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.data.study import Study
from emdx.estimators.latent.latent_estimate import LatentEstimate
from emdx.inference import delta, intervals
from emdx.inference.closed_form import ClosedForm
from emdx.inference.estimate import Estimate
from emdx.inference.quantity import Quantity
from emdx.inference.sampling import choice
from emdx.report.descriptions.of_prevalence import Correction, Group
from emdx.results.analysis import Analysis


class Accuracy(NamedTuple):
    """A sensitivity or specificity, and the size of its validation panel. It is taken as exact if `tested` is 0."""

    value: float
    tested: int = 0

    @property
    def right(self) -> int:
        """How many of the validation panel the test classified correctly."""
        return round(self.value * self.tested)

    @property
    def variance(self) -> float:
        """The binomial variance p (1 - p) / tested, or 0 for an exact value.

        p is kept 0.5 / tested away from 0 and 1, since a panel cannot show that a test is perfect.
        """
        proportion = np.clip(self.value, 0.5 / self.tested, 1 - 0.5 / self.tested) if self.tested else 0
        return float(proportion * (1 - proportion) / max(self.tested, 1))


def apparent_estimate(study: Study) -> ClosedForm:
    """The estimate of apparent prevalence: the closed form, with the test's result in place of the true state.

    Subjects with no result are taken to be missing at random within their group.
    """
    # A group's three cells are negative, positive and no result, since MISSING % 3 is 2.
    kinds = 3 * study.group + study.results[:, 0] % 3
    sampling = choice.of_patterns(study, kinds, 3 * study.groups)
    observed = sampling.counts.reshape(1, study.groups, 3)
    estimate = ClosedForm.of(observed)
    return replace(estimate, open=observed[0, :, :2].sum(axis=1) == 0, sampling=sampling)


def _conflict(proportion: float, error: float, tested: float, sensitivity: Accuracy, specificity: Accuracy) -> float:
    """How far an apparent prevalence is outside [1 - specificity, sensitivity], in standard errors; 0 if inside.

    That is the range which the test could give at any prevalence. The variance is the larger of `error` squared and the
    binomial variance at the nearest end, plus the variance of that end from its validation panel.
    """
    nearest = float(np.clip(proportion, 1 - specificity.value, sensitivity.value))
    of_panel = (specificity if proportion < nearest else sensitivity).variance
    return abs(proportion - nearest) / np.sqrt(
        max(error**2, nearest * (1 - nearest) / max(tested, 1), 1e-300) + of_panel
    )


def _variances(estimate: Estimate, prevalence: Quantity) -> Array | None:
    """The prevalence's delta-method variance in three parts: from the sample, sensitivity's panel and specificity's.

    It returns None if there is no panel or no standard error, or if a panel has an empty cell: on a boundary the
    model's own variances are too small.
    """
    assert isinstance(estimate, LatentEstimate)
    validation, margins = estimate.specification.validation, prevalence.margins
    total = intervals.delta_method(estimate, [prevalence])[1].item() ** 2
    if validation is None or np.isnan(total) or not validation.counts.all():
        return None
    steps = (
        estimate.influence.changes_by(margins, estimate.influence.validation_moves)[0]
        @ prevalence.gradient(*estimate.tables(margins))[0]
    )
    of_panels = np.bincount(np.tile(validation.states, 2), validation.counts[0] * steps**2, 2)[::-1]
    return np.array([max(total - of_panels.sum(), 0), *of_panels])


def correction(analysis: Analysis, apparent: ClosedForm, sensitivity: Accuracy, specificity: Accuracy) -> Correction:
    """What the summary reports: apparent and true prevalence, pooled and by group, and the sources of the variance."""
    study, quantities = analysis.study, analysis.by_population().catalogue.quantities("prevalence", (1, 1))
    true = intervals.point_estimates(analysis.estimate, quantities, delta.cells_of(analysis.estimate, quantities))[:, 0]
    proportions, errors = np.hstack(intervals.delta_method(apparent, quantities)).T
    errors = np.nan_to_num(errors)
    tested = np.bincount(study.group, study.unweighted.counts * (study.results[:, 0] != MISSING))
    groups = [
        Group(quantity.key.group, proportion, estimate, _conflict(proportion, error, n, sensitivity, specificity))
        for quantity, estimate, proportion, error, n in zip(
            quantities, true, proportions, errors, [tested.sum(), *tested], strict=False
        )
    ]
    # The terms of Rogan and Gladen's variance, without their common divisor (Se + Sp - 1)^2: var(apparent), p^2 var(Se)
    # and (1 - p)^2 var(Sp), where p is the true prevalence among the subjects, who may be pools.
    diseased = study.in_states(np.array([1 - true[0], true[0]]))[1] / study.subjects
    terms = np.square([errors[0], diseased, 1 - diseased]) * [1, sensitivity.variance, specificity.variance]
    exact = _variances(analysis.estimate, quantities[0])
    variances = [] if analysis.estimate.may_be_chance(0.95) else (terms if exact is None else exact).tolist()
    return Correction(groups, sensitivity, specificity, variances, rough=exact is None)
