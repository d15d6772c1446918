"""What only some kinds of fit can do, and the one table of what each cannot and why.

Each capability is a protocol. An analysis has it if it has its methods, and none of its traits rules it out.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar, cast, runtime_checkable

import pandas as pd

from emdx.core.arrays import Array
from emdx.data.formulas.covariates import Covariate
from emdx.data.table import Table
from emdx.errors import DataError, FitWarning
from emdx.inference.coefficients import Coefficients
from emdx.inference.distributions import Distribution
from emdx.inference.estimate import Estimate
from emdx.inference.measures import Losses
from emdx.inference.request import Inference, Request
from emdx.results.analysis import Analysis, Trait
from emdx.results.options import Options

if TYPE_CHECKING:
    from emdx.engine.log_likelihood import LogLikelihood


@runtime_checkable
class AtCovariates(Protocol):
    """Estimates at given values of the covariates, for `at=`."""

    def covariates(self) -> dict[str, Covariate]:
        """The columns that `at` needs."""

    def at(self, table: Table) -> Estimate:
        """The estimate at the covariates of a table's one row."""


@runtime_checkable
class Regressed(Protocol):
    """Regression coefficients with standard errors."""

    def coefficients(self) -> pd.DataFrame:
        """Columns equation, term, estimate and std_error."""

    def linear_coefficients(self) -> Coefficients:
        """The same coefficients as functions of the parameters, for their intervals."""


@runtime_checkable
class WithStatsmodels(Protocol):
    """The results of statsmodels' own logits, for `Fit.models`."""

    def statsmodels_results(self) -> dict[str, Any]: ...


@runtime_checkable
class OverRatios(Protocol):
    """Estimates under assumed verification ratios, for a sensitivity analysis."""

    def over_ratios(self, ratios: Any, measures: Any, options: Options) -> pd.DataFrame: ...

    def ratio_grid(self) -> tuple[Array, float]:
        """Verification ratios to try after a negative result, and the fit's own after a positive."""


@runtime_checkable
class Smoothable(Protocol):
    """Risks smoothed by a Beta prior, for `predict(prior=)`."""

    def smoothed_risks(self, table: Table | None, prior: Array) -> Array:
        """Each row's risks, with the pseudo-counts of a Beta prior."""


@runtime_checkable
class CrossValidated(Protocol):
    """Refits to folds of the data, for `Fit.roc`."""

    def refitted_risks(self, counts: Array, prior: Array) -> Array:
        """Each pattern's smoothed risk with its truth hidden, from a fit to each of a batch of other counts."""


@runtime_checkable
class WithCurve(Protocol):
    """An ROC curve, with its partial areas and cut-offs."""

    def curve(self, level: float, smooth: str | None) -> pd.DataFrame: ...

    def partial_areas(self, false_positive_rate: float, options: Options) -> pd.DataFrame: ...

    def cutoffs(
        self, losses: Losses | None, sensitivity: float | None, specificity: float | None, options: Options
    ) -> pd.DataFrame: ...


@runtime_checkable
class SampledCoefficients(Protocol):
    """Posterior draws of regression coefficients."""

    def coefficient_draws(self) -> tuple[pd.DataFrame, Array]:
        """Columns equation and term, and each row's draws."""


@runtime_checkable
class WithCorrelation(Protocol):
    """The maximum-likelihood spread of one random effect of groups on the prevalence."""

    def intraclass_correlation(self, request: Request) -> Inference: ...


@runtime_checkable
class SampledSpreads(Protocol):
    """Posterior draws of the spreads of groups' effects on the prevalence."""

    def spreads_of_prevalence(self) -> dict[str, Array]:
        """Each standard deviation's draws, by the columns that define its groups."""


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
    """The priors and the Markov chains of a Bayesian fit."""

    @property
    def unknowns(self) -> pd.DataFrame:
        """The table of `BayesFit.diagnostics`, with a row for each monitored parameter."""

    @property
    def diverging(self) -> Array:
        """Which draws diverged, as (chains, draws)."""

    @property
    def sensitivities(self) -> dict[str, pd.DataFrame]:
        """A cache of the tables of `prior_sensitivity`, by their arguments."""

    def monitored(self, all_chains: bool) -> Sequence[Monitored]:
        """The named parameters, with draws as (chains, draws) if `all_chains`, or else those that the estimates use."""

    def accuracy_priors(self) -> dict[str, Array]:
        """The shapes of each informative prior that was given for a test's accuracy, by its key."""

    def group_effects(self) -> list[GroupEffects]: ...

    def pointwise_loglik(self) -> Array:
        """Each subject's log-likelihood: (chains, draws, subjects)."""

    def weakened(self) -> Iterator[tuple[str, Estimate | None, Sequence[FitWarning]]]:
        """The posterior under weaker priors, each with its name and what went wrong in sampling it.

        It is None if those priors are improper.
        """

    def cross_classified(self) -> pd.DataFrame:
        """The number of subjects with each pattern of results, truth and group."""


@runtime_checkable
class PosteriorPredictive(Protocol):
    """A posterior predictive check of the table of results."""

    def predictive_check(self, seed: int) -> tuple[pd.DataFrame, float]:
        """Each pattern's count beside its posterior predictive range, and the p-value of G2."""


@runtime_checkable
class Correlated(Protocol):
    """The correlations between tests that the model leaves unexplained."""

    def residual_correlations(self) -> pd.DataFrame: ...


@runtime_checkable
class Checkable(Protocol):
    """Chi-squared checks of the observed table of results against the fitted one."""

    def goodness_of_fit(self, replicates: int | None, seed: int | None) -> pd.DataFrame: ...

    def patterns(self) -> pd.DataFrame: ...


@runtime_checkable
class Differentiable(Protocol):
    """The log-likelihood as a JAX function."""

    def log_likelihood(self) -> "LogLikelihood": ...


NEEDS: dict[type, str] = {
    AtCovariates: "at=, like a covariate plot, needs a fit with a formula",
    Regressed: "coefficients() needs a fit with a formula",
    OverRatios: "A sensitivity analysis needs a fit by fit_verification with one test and no covariates",
    Smoothable: "prior= and roc() need a closed form, or a fit_latent with truth= and no formula or dependence",
    CrossValidated: "prior= and roc() need a closed form, or a fit_latent with truth= and no formula or dependence",
    WithCurve: "Only a fit by fit_roc, or one with continuous=, has a curve to plot",
    WithChains: "Only a fit by fit_bayes has priors and chains to show",
    PosteriorPredictive: "This check is for a fit by fit_bayes",
    Differentiable: "likelihood() needs a latent model, or covariates with method='ml'",
    Checkable: "This check is for a fit_latent model with no formula, repeats or sparse storage",
    Correlated: "This check is for a fit_latent model with no formula, repeats or sparse storage",
}
"""What each capability needs, as the first clause of its refusal."""


class Refusal(NamedTuple):
    """What to do `instead` of using a capability. A `reason` replaces the usual one, which is from `NEEDS`."""

    instead: str
    reason: str = ""


_ADD_A_FORMULA = Refusal("Add prevalence= or accuracy=.")
_COMPARE_MODELS = Refusal("Set it against another model with compare_models.")
_USE_ESTIMATES = Refusal("Use estimates().")
_USE_ROC = Refusal("For a rule from several tests, see roc().")
_SEE_SUMMARY = Refusal("See summary() for what it gives.")
_FIRST_READINGS = Refusal("Fit each test's first reading of a subject, and check that.")
_ONE_RESULT_EACH = Refusal("Use predict().", "roc() needs one result from each of a few tests, and this is {kind}.")
_ALREADY_SMOOTH = Refusal("Its own priors already smooth predict().")
_NO_PATTERNS = Refusal("See goodness_of_fit() and plot('histogram').", "Continuous tests have no table of patterns.")
_WITHOUT_SHRINKAGE = Refusal("Fit again without it.", "This needs a fit by maximum likelihood, and this is {kind}.")
_BY_POOL_SIZE = Refusal(
    "Set it against a wider model with compare_models, such as one with the pools' size in prevalence=.",
    "This check is for individuals, and this is {kind}.",
)
_OF_INDIVIDUALS = Refusal("Use predict() with no prior.", "prior= and roc() are for individuals, and this is {kind}.")
_OF_STUDIES = Refusal("See influence() and funnel_asymmetry().", "This check is for one study, and this is {kind}.")
_ONLY_DIC = Refusal("Compare models by their dic.", "Repeated readings have no table of patterns to check.")

UNAVAILABLE: dict[Trait, dict[type, Refusal]] = {
    Trait.CLOSED_FORM: {
        AtCovariates: Refusal("Add covariates=, or read each group of strata=."),
        Regressed: _USE_ESTIMATES,
        WithCurve: _USE_ROC,
        Differentiable: Refusal(
            "For the same model, use fit_latent with truth=, and the tests as one block in dependence=."
        ),
        Checkable: Refusal("It fits its table exactly."),
    },
    Trait.ADJUSTED: {
        Checkable: _COMPARE_MODELS,
        OverRatios: Refusal("Use bounds(), or selection= in fit_latent."),
    },
    Trait.SCORES: {
        AtCovariates: Refusal("For the area in each group, use strata=."),
        OverRatios: Refusal("Cut the score with positive= in fit_verification first."),
        Checkable: Refusal("Its models are in coefficients(), and it warns if a score's terms do not fit."),
    },
    Trait.LATENT: {
        AtCovariates: _ADD_A_FORMULA,
        Regressed: _USE_ESTIMATES,
        WithCurve: _USE_ROC,
    },
    Trait.REGRESSION: {
        Checkable: _COMPARE_MODELS,
        Correlated: _COMPARE_MODELS,
        OverRatios: Refusal("Use selection=."),
        Smoothable: _SEE_SUMMARY,
        CrossValidated: _SEE_SUMMARY,
    },
    Trait.CONTINUOUS: {
        Checkable: _NO_PATTERNS,
        PosteriorPredictive: _NO_PATTERNS,
        Correlated: Refusal(
            "With continuous tests, fit again with the pair in dependence=, and use compare_models.",
            "Residual correlations are for tests with a few results.",
        ),
        Smoothable: _SEE_SUMMARY,
        CrossValidated: _SEE_SUMMARY,
    },
    Trait.REPEATS: {
        Checkable: _FIRST_READINGS,
        Correlated: _FIRST_READINGS,
        CrossValidated: _ONE_RESULT_EACH,
    },
    Trait.POOLS: {
        Checkable: _BY_POOL_SIZE,
        Correlated: _BY_POOL_SIZE,
        Smoothable: _OF_INDIVIDUALS,
        CrossValidated: _OF_INDIVIDUALS,
    },
    Trait.CROWD: {
        AtCovariates: Refusal("Name fewer tests, and add a formula."),
        Checkable: Refusal("Name fewer tests."),
        Correlated: Refusal("Name fewer tests."),
        CrossValidated: _ONE_RESULT_EACH,
        Differentiable: Refusal(
            "Name fewer tests.", "The results of so many raters are kept sparse, which JAX cannot take."
        ),
    },
    Trait.SHRUNKEN: {
        AtCovariates: Refusal("Leave that out, and add a formula."),
        Checkable: _WITHOUT_SHRINKAGE,
        Correlated: _WITHOUT_SHRINKAGE,
        Differentiable: _WITHOUT_SHRINKAGE,
        Smoothable: Refusal("Leave prior= out.", "The raters' own distribution already smooths predict()."),
        CrossValidated: _ONE_RESULT_EACH,
    },
    Trait.META: {
        Checkable: _OF_STUDIES,
        Correlated: _OF_STUDIES,
        CrossValidated: Refusal("For the summary curve, use curve()."),
    },
    Trait.META_WITHOUT_COVARIATES: {AtCovariates: Refusal("Add covariates=.")},
    Trait.BAYESIAN: {
        Smoothable: _ALREADY_SMOOTH,
        CrossValidated: _ALREADY_SMOOTH,
    },
    Trait.BAYESIAN_WITHOUT_FORMULA: {
        AtCovariates: _ADD_A_FORMULA,
        Regressed: Refusal("Its unknowns are in diagnostics()."),
        SampledCoefficients: Refusal("Its unknowns are in diagnostics()."),
    },
    Trait.BAYESIAN_WITH_REPEATS: {
        PosteriorPredictive: _ONLY_DIC,
        Correlated: _ONLY_DIC,
    },
}
"""What a fit with each trait cannot do. Of a fit's traits, the first that lists a capability gives its refusal."""

Capability = TypeVar("Capability")


def _ruled_out_by(analysis: Analysis, capability: type) -> Trait | None:
    return next((trait for trait in analysis.traits if capability in UNAVAILABLE[trait]), None)


def has(analysis: Analysis, capability: type) -> bool:
    """Whether the analysis has this capability."""
    return isinstance(analysis, capability) and _ruled_out_by(analysis, capability) is None


def require(analysis: Analysis, capability: type[Capability]) -> Capability:
    """The analysis, if it has this capability. Otherwise it raises a DataError that says why not, and what to do."""
    if has(analysis, capability):
        return cast(Capability, analysis)
    trait = _ruled_out_by(analysis, capability) or analysis.traits[0]
    refusal = UNAVAILABLE[trait].get(capability, _SEE_SUMMARY)
    reason = refusal.reason.format(kind=trait.value) or f"{NEEDS[capability]}, and this is {trait.value}."
    raise DataError(f"{reason} {refusal.instead}")
