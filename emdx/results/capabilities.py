"""What only some kinds of fit can do. An analysis has a capability if it has its methods."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import pandas as pd

from emdx.core.arrays import Array
from emdx.data.formulas.covariates import Covariate
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning
from emdx.inference.distributions import Distribution
from emdx.inference.estimate import Estimate
from emdx.inference.measures import Losses
from emdx.results.analysis import Analysis
from emdx.results.options import Options

if TYPE_CHECKING:
    from emdx.engine.log_likelihood import LogLikelihood


@runtime_checkable
class AtCovariates(Protocol):
    def covariates(self) -> dict[str, Covariate]:
        """The columns that `at` needs."""

    def at(self, table: Table) -> Estimate:
        """The estimate at the covariates of a table's one row."""


@runtime_checkable
class Regressed(Protocol):
    def coefficients(self) -> pd.DataFrame:
        """Columns equation, term, estimate and std_error."""


@runtime_checkable
class WithStatsmodels(Protocol):
    def statsmodels_results(self) -> dict[str, Any]: ...


@runtime_checkable
class OverRatios(Protocol):
    def over_ratios(self, ratios: Any, measures: Any, options: Options) -> pd.DataFrame: ...

    def ratio_grid(self) -> tuple[Array, float]:
        """Verification ratios to try after a negative result, and the fit's own after a positive."""


@runtime_checkable
class Smoothable(Protocol):
    def smoothed_risks(self, table: Table | None, prior: Array) -> Array:
        """Each row's risks, with the pseudo-counts of a Beta prior."""

    def refitted_risks(self, counts: Array, prior: Array) -> Array:
        """Each pattern's smoothed risk with its truth hidden, from a fit to each of a batch of other counts."""


@runtime_checkable
class WithCurve(Protocol):
    def curve(self, level: float, smooth: str | None) -> pd.DataFrame: ...

    def partial_areas(self, false_positive_rate: float, options: Options) -> pd.DataFrame: ...

    def cutoffs(
        self, losses: Losses | None, sensitivity: float | None, specificity: float | None, options: Options
    ) -> pd.DataFrame: ...


@runtime_checkable
class SampledCoefficients(Protocol):
    def coefficient_draws(self) -> tuple[pd.DataFrame, Array]:
        """Columns equation and term, and each row's draws."""


class Monitored(Protocol):
    """One named number of a Bayesian fit."""

    @property
    def name(self) -> str: ...
    @property
    def key(self) -> str | None: ...
    @property
    def distribution(self) -> Distribution: ...
    @property
    def draws(self) -> Array: ...


class GroupEffects(NamedTuple):
    """The effects, in one equation, of the groups of a `column`. `draws` is (chains, draws, groups)."""

    name: str
    column: str
    labels: tuple[Any, ...]
    draws: Array


@runtime_checkable
class WithChains(Protocol):
    @property
    def unknowns(self) -> pd.DataFrame:
        """The diagnostics, with a row for each of the monitored."""

    @property
    def diverging(self) -> Array: ...

    @property
    def sensitivities(self) -> dict[str, pd.DataFrame]: ...

    def monitored(self, all_chains: bool) -> Sequence[Monitored]:
        """Their draws by chain; or else those that the estimates use, in one run."""

    def accuracy_priors(self) -> dict[str, Array]:
        """The shapes of each informative prior that was given for a test's accuracy, by its key."""

    def group_effects(self) -> list[GroupEffects]: ...

    def by_subject(self) -> Array:
        """Each subject's log-likelihood: (chains, draws, subjects)."""

    def weakened(self) -> Iterator[tuple[str, Estimate | None, Sequence[FitWarning]]]:
        """The posterior under weaker priors, each with its name and what went wrong in sampling it.

        It is None if those priors are improper.
        """

    def cross_classified(self) -> pd.DataFrame: ...

    def predictive_check(self, seed: int) -> tuple[pd.DataFrame, float]:
        """Each pattern's count beside its posterior predictive range, and the p-value of G2."""


@runtime_checkable
class Correlated(Protocol):
    def residual_correlations(self) -> pd.DataFrame: ...


@runtime_checkable
class Checkable(Protocol):
    def goodness_of_fit(self, replicates: int | None, seed: int | None) -> pd.DataFrame: ...

    def patterns(self) -> pd.DataFrame: ...


@runtime_checkable
class Differentiable(Protocol):
    def log_likelihood(self) -> "LogLikelihood": ...


@runtime_checkable
class OfManyTests(Protocol):
    def each_test(self) -> Estimate:
        """That of the first test, with a batch in which each of the others takes its place."""


NEEDS: dict[type, str] = {
    AtCovariates: "at=, like a covariate plot, needs a fit with a formula",
    Regressed: "coefficients() needs a fit with a formula",
    OverRatios: "A sensitivity analysis needs a fit by fit_verification with one test and no covariates",
    Smoothable: "prior= and roc() need a closed form, or a fit_latent with truth= and no formula or dependence",
    WithCurve: "Only a fit by fit_roc, or one with continuous=, has a curve to plot",
    WithChains: "Only a fit by fit_bayes has priors and chains to show",
    Differentiable: "likelihood() needs a latent model, or covariates with method='ml'",
    Checkable: "This check is for a fit_latent model with no formula, repeats or sparse storage",
    Correlated: "This check is for a fit_latent model with no formula, repeats or sparse storage",
}
Capability = TypeVar("Capability")


def require(analysis: Analysis, capability: type[Capability]) -> Capability:
    if not isinstance(analysis, capability):
        instead = analysis.instead.get(capability, "See summary() for what it gives.")
        raise DataError(f"{NEEDS[capability]}, and this is {analysis.kind}. {instead}")
    return analysis
