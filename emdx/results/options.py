"""The options that say which estimates are wanted, and with what intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from emdx.core.arguments import is_number, one_of, pair, proportion, refuse_unused, whole_number
from emdx.data.field import census
from emdx.data.remedies import TWO_STATES
from emdx.errors import DataError
from emdx.inference import intervals
from emdx.inference.catalogue import Catalogue, Test, at_prevalence
from emdx.inference.closed_form import ClosedForm, SurveyPosterior
from emdx.inference.defaults.default_method import DesignFacts
from emdx.inference.estimate import Estimate, Independent
from emdx.inference.measures import Losses
from emdx.inference.quantity import Quantity
from emdx.inference.request import Request
from emdx.inference.standardisation import standardised
from emdx.report.descriptions.of_options import DEFAULT_REPLICATES
from emdx.results.analysis import Analysis, Trait


@dataclass(frozen=True)
class Options:
    """The options of `Fit.estimates`, which several other methods take too."""

    level: float = 0.95
    interval: str = "auto"
    losses: Any = (1, 1)
    at: Any = None
    prevalence: Any = None
    replicates: int | None = None
    seed: int | None = None
    cutoff: Any = None
    typical: bool = False
    standard: Any = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """The options from a caller's keyword arguments. An unknown name is refused."""
        for name in given:
            one_of("An option", name, [field.name for field in fields(cls)])
        return cls(**given)

    def request(self, *analyses: Analysis) -> Request:
        """The checked `Request` for intervals that suits all these analyses.

        "auto" becomes the profile if that is the default of every analysis, and otherwise the Beta interval. Bayesian
        analyses get posterior intervals. The degrees of freedom, or the draws, are the fewest that any analysis has.
        """
        if any(analysis.draws for analysis in analyses):
            if not all(analysis.draws for analysis in analyses):
                raise DataError("A Bayesian fit can be compared only with another. Fit both samples the same way.")
            chosen = self.interval not in ("auto", "posterior")
            refuse_unused("on a Bayesian fit", interval=chosen, replicates=self.replicates, seed=self.seed)
            return Request("posterior", proportion("level", self.level), min(analysis.draws for analysis in analyses))
        one_of("interval", self.interval, intervals.METHODS)
        method = self.interval
        if method == "auto":
            method = "profile" if all(analysis.estimate.profiled_by_default for analysis in analyses) else "beta"
        if method != "bootstrap":
            refuse_unused("without interval='bootstrap'", replicates=self.replicates, seed=self.seed)
        if self.interval in ("profile", "bootstrap") and any(Trait.SHRUNKEN in each.traits for each in analyses):
            raise DataError(f"A fit with shrink=True has no {self.interval} interval. Use interval='auto' or 'logit'.")
        if self.interval == "profile":
            for analysis in analyses:
                _require_profile(analysis)
        replicates = whole_number(
            "replicates", DEFAULT_REPLICATES if self.replicates is None else self.replicates, 20, 10**6
        )
        level = proportion("level", self.level)
        seed = whole_number("seed", self.seed or 0, 0)
        designs = [analysis.study.sampling_design for analysis in analyses]
        design = DesignFacts(
            independent=all(design.independent for design in designs),
            clustered=any(design.clusters is not None for design in designs),
            df=min(design.df for design in designs),
            kish=max(analysis.study.squares.sum() / analysis.study.counts.sum() for analysis in analyses),
        )
        return Request(method, level, replicates, seed, automatic=self.interval == "auto", design=design)

    @property
    def outside_prevalence(self) -> float | None:
        """The outside prevalence as one number."""
        if self.prevalence is None or is_number(self.prevalence):
            return self.prevalence
        cases, subjects = pair("prevalence", self.prevalence, "(cases, n); or else one number")
        return cases / max(subjects, 1)

    def checked_losses(self) -> Losses:
        losses = pair("losses", self.losses, "the cost of a false negative, then of a false positive")
        if not any(losses):
            raise DataError("losses cannot both be 0. Give the cost of a false negative, then of a false positive.")
        return losses

    def moved(
        self, estimate: Estimate, quantities: Sequence[Quantity], request: Request
    ) -> tuple[Estimate, list[Quantity]]:
        """The estimate and the quantities at the outside prevalence; or both unchanged, if none was given.

        A prevalence given as (cases, n) joins the estimate as an independent sample, so that the intervals allow for
        its uncertainty.
        """
        if self.prevalence is None:
            return estimate, list(quantities)
        if any(quantity.margins[0].shape[0] != 2 for quantity in quantities):
            raise DataError(f"prevalence= needs a test of a disease with two states. {TWO_STATES}")
        if is_number(self.prevalence):
            prevalence = proportion("prevalence", self.prevalence)
            return estimate, [at_prevalence(quantity, prevalence) for quantity in quantities]
        cases, subjects = pair("prevalence", self.prevalence, "(cases, n); or else one number")
        if not (0 < cases < subjects and cases.is_integer() and subjects.is_integer()):
            raise DataError(f"prevalence=(cases, n) needs whole numbers with 0 < cases < n, not {self.prevalence!r}.")
        # One pattern, with its healthy, its diseased, and nobody unverified.
        survey = (SurveyPosterior if request.method == "posterior" else ClosedForm).of(
            np.array([[[subjects - cases, cases, 0]]])
        )
        sources = estimate.sources if isinstance(estimate, Independent) else (estimate,)
        return Independent((*sources, survey)), [at_prevalence(quantity, None, len(sources)) for quantity in quantities]

    def scope(self, analysis: Analysis) -> Analysis:
        """The analysis of a typical group, whose random effects are 0, if `typical` is set; or else the one given."""
        one_of("typical", self.typical, (False, True))
        return analysis.typical() if self.typical else analysis

    def catalogue(self, analysis: Analysis) -> Catalogue:
        """The tests and measures on offer, with the continuous tests cut at any `cutoff`.

        If `at` is given, the grids on which an AUC is integrated over the covariates are dropped, since at given
        covariates a continuous test is normal in each state.
        """
        catalogue = analysis.catalogue if self.cutoff is None else analysis.catalogue.cut(self.cutoff)
        catalogue = catalogue if self.prevalence is None else catalogue.at_an_outside_prevalence()
        return catalogue if self.at is None else replace(catalogue, grids=())

    def quantities(self, analysis: Analysis, measures: Any, tests: Sequence[Test] | None = None) -> list[Quantity]:
        """The quantities that these measures and options ask for, one for each row of a table.

        With `at` the groups' rows are left out, since given covariates pick one group at most.
        """
        quantities = self.catalogue(analysis).quantities(measures, self.checked_losses(), tests)
        if (sizes := self.standard_sizes(analysis)) is not None:
            overall = [quantity.key.measure == "prevalence" and quantity.key.group is None for quantity in quantities]
            if not any(overall):
                raise DataError("standard= applies to the prevalence alone. Ask for that measure, or leave it out.")
            by_group = np.array(list(sizes.values()))
            quantities = [
                standardised(q, by_group) if chosen else q for q, chosen in zip(quantities, overall, strict=True)
            ]
        return [quantity for quantity in quantities if self.at is None or quantity.key.group is None]

    def standard_sizes(self, analysis: Analysis) -> dict[Any, float] | None:
        """Each group's size in the `standard` population, by its label; or None if none was given."""
        if self.standard is None:
            return None
        refuse_unused("with standard=", at=self.at is not None, prevalence=self.prevalence)
        if (grouping := analysis.study.grouping) is None:
            raise DataError("standard= needs a fit with groups. Name the census's columns in population= or strata=.")
        return dict(zip(grouping.labels, census.sizes_of(self.standard, grouping).tolist(), strict=True))


def _require_profile(analysis: Analysis) -> None:
    remedy = "Use interval='auto', 'logit' or 'bootstrap'."
    analysis.require_likelihood("A profile interval", remedy)
    if analysis.estimate.likelihood() is None:
        clustered = analysis.study.clusters is not None
        reason = "its subjects come in clusters" if clustered else analysis.estimate.why_no_profile()
        raise DataError(f"A profile interval needs a likelihood to follow, and this fit gives none: {reason}. {remedy}")
