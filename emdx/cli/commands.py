"""The commands that fit a model."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import emdx
from emdx.cli.cache import cache_compiled_code
from emdx.cli.curve_flags import Curve
from emdx.cli.flags import (
    Backend,
    Censored,
    Devices,
    Fitting,
    Input,
    Tests,
    assignments,
    device_choice,
    flag,
    grouped,
    limits,
    numbers,
    words,
)
from emdx.cli.model_flags import LatentFlags, table_of
from emdx.cli.output import Extras, More, Output
from emdx.control import Control
from emdx.core.arguments import refuse_unused
from emdx.errors import DataError

if TYPE_CHECKING:
    from emdx.results.fit import Fit

Ratio = Annotated[
    str | None, flag("Model", "How many times as likely the diseased are to be verified, by result.", metavar="K0,K1")
]
Ratios = Annotated[str | None, flag("Model", "Also try every pair of these ratios.", metavar="K,K,...")]
Partial = Annotated[bool, flag("Model", "Give what is known when a pattern was never verified.", "--partial")]


@grouped
def verification(
    *,
    tests: Tests = None,
    data: Input,
    strata: Annotated[list[str] | None, flag("Model", "Correct within this column's groups.", metavar="COLUMN")] = None,
    ratio: Ratio = None,
    ratios: Ratios = None,
    partial: Partial = False,
    covariates: Annotated[
        str | None, flag("Model", "What else drove verification, as 'age + C(site)'.", metavar="FORMULA")
    ] = None,
    method: Annotated[str, flag("Model", "ml (the default), fi, msi, ipw, dr or naive.", metavar="NAME")] = "ml",
    propensity: Annotated[str | None, flag("Model", "Another formula for being verified.", metavar="FORMULA")] = None,
    probability: Annotated[
        str | None, flag("Model", "Each subject's known probability of being verified.", metavar="COLUMN")
    ] = None,
    engine: Annotated[str, flag("Model", "auto, statsmodels or jax.", metavar="NAME")] = "auto",
    devices: Devices = None,
    backend: Backend = "auto",
    output: Output,
) -> None:
    """Correct accuracy when only some subjects got the gold standard.

    Example:

    emdx dataset hepatic > hepatic.csv

    emdx verification hepatic.csv --test scan --truth disease --count n
    """
    model: dict[str, Any] = {"strata": strata, "ratio": numbers("--ratio", ratio), "partial": partial}
    model |= {
        "covariates": covariates,
        "method": method,
        "propensity": propensity,
        "probability": probability,
        "engine": engine,
    }
    control = Control(devices=device_choice(devices), progress=not output.no_progress, backend=backend)
    if covariates is not None or method != "ml":
        cache_compiled_code()
    fitter = functools.partial(emdx.fit_verification, tests=tests, **model, control=control)
    output.run(data, tests, fitter, _over_ratios(ratios, output))


def _over_ratios(ratios: str | None, output: Output) -> More:
    """A function that gives a fit's sensitivity analysis as a further table, if --ratios was given."""
    grid = numbers("--ratios", ratios)

    def more(fit: "Fit") -> Extras:
        make = functools.partial(fit.sensitivity_analysis, grid, words(output.measure), **output.options())
        return {"sensitivity_analysis": make} if grid else {}

    return more


def _wanted(tables: Mapping[str, tuple[Any, Any]]) -> Extras:
    """The makers of the tables that were asked for, from a pair (wanted, maker) for each name."""
    return {name: make for name, (wanted, make) in tables.items() if wanted}


def _has_pairs(fit: "Fit") -> bool:
    """Whether the fit has the tests for residual correlations: two or more, of which none is continuous."""
    study = fit._analysis.study
    return len(study.tests) > 1 and not study.numbers


def _count(help: str) -> Any:
    return flag("Counts", help, metavar="N")


@grouped
def table(
    *,
    tp: Annotated[int, _count("Diseased, and tested positive.")],
    fp: Annotated[int, _count("Healthy, and tested positive.")],
    fn: Annotated[int, _count("Diseased, and tested negative.")],
    tn: Annotated[int, _count("Healthy, and tested negative.")],
    unverified_positive: Annotated[int, _count("Tested positive, and never verified (0).")] = 0,
    unverified_negative: Annotated[int, _count("Tested negative, and never verified (0).")] = 0,
    ratio: Ratio = None,
    ratios: Ratios = None,
    partial: Partial = False,
    output: Output,
) -> None:
    """Give the accuracy in a published table of four or six counts.

    Example:

    emdx table --tp 231 --fp 32 --fn 27 --tn 54 --unverified-positive 166 --unverified-negative 140
    """
    fitter = functools.partial(
        emdx.two_by_two,
        tp=tp,
        fp=fp,
        fn=fn,
        tn=tn,
        unverified_positive=unverified_positive,
        unverified_negative=unverified_negative,
        ratio=numbers("--ratio", ratio),
        partial=partial,
    )
    if output.predict:
        raise DataError("--predict is for the rows of a file. For a table, use --measure ppv,npv.")
    output.show(None, fitter, _over_ratios(ratios, output))


@grouped
def latent(
    *,
    tests: Tests = None,
    data: Input,
    model: LatentFlags,
    shrink: Annotated[bool, flag("Model", "Draw raters' accuracies from one distribution.", "--shrink")] = False,
    variance: Annotated[str, flag("Model", "sem, sem_iterative, information or sandwich.", metavar="NAME")] = "auto",
    check: Annotated[bool, flag("Model", "Add goodness of fit and residual correlations.", "--check")] = False,
    check_replicates: Annotated[int | None, flag("Model", "The same, with a bootstrap p-value.", metavar="N")] = None,
    patterns: Annotated[bool, flag("Model", "Add observed and expected counts of each pattern.", "--patterns")] = False,
    curve: Curve,
    fitting: Fitting,
    output: Output,
) -> None:
    """Estimate accuracy by EM when the reference is imperfect or absent.

    Example:

    emdx dataset communities > herds.csv

    emdx latent herds.csv --test a --test b --count n --population community
    """
    cache_compiled_code()
    control, arguments = fitting.control(output.seed, not output.no_progress), model.arguments(tests or [])
    output, of_curves = curve.of_latent(output, [*(arguments["continuous"] or ())])

    def more(fit: "Fit") -> Extras:
        checked = check or check_replicates is not None
        seed = None if check_replicates is None else output.seed
        tables = {
            "goodness_of_fit": (checked, lambda: fit.goodness_of_fit(replicates=check_replicates, seed=seed)),
            "residual_correlations": (checked and _has_pairs(fit), fit.residual_correlations),
            "patterns": (patterns, fit.patterns),
        }
        return {**_wanted(tables), **of_curves(fit)}

    fitter = functools.partial(
        emdx.fit_latent, tests=tests, **arguments, shrink=shrink, variance=variance, control=control
    )
    output.run(data, tests, fitter, more)


@grouped
def bayes(
    *,
    tests: Tests = None,
    data: Input,
    model: LatentFlags,
    prior: Annotated[
        list[str] | None,
        flag("Model", "Beta shapes, as sensitivity:stool=4.44,13.31; or a scale, as slopes=0.5.", metavar="SPEC"),
    ] = None,
    family: Annotated[
        str | None,
        flag(
            "Model", "A pair's dependence: covariance (the default), correlation, fgm, gumbel or free.", metavar="NAME"
        ),
    ] = None,
    operator: Annotated[
        str | None, flag("Model", "Who recorded each row, with errors of their own.", metavar="COLUMN")
    ] = None,
    draws: Annotated[int, flag("Model", "For each of four chains (2000).", metavar="N")] = 2000,
    sampler: Annotated[str, flag("Model", "auto (the default), or nuts for NUTS alone.", metavar="NAME")] = "auto",
    check: Annotated[bool, flag("Model", "Add the posterior predictive checks.", "--check")] = False,
    prior_sensitivity: Annotated[
        bool, flag("Model", "Add the estimates with each prior weakened.", "--prior-sensitivity")
    ] = False,
    curve: Curve,
    output: Output,
) -> None:
    """Estimate accuracy with priors, when the data alone cannot.

    Example:

    emdx dataset strongyloides > worms.csv

    emdx bayes worms.csv --test stool --test serology --count n --prior sensitivity:stool=4.44,13.31
    """
    cache_compiled_code()
    refuse_unused("in a Bayesian fit", cluster=data.cluster, imputation=data.imputation)
    given = assignments("--prior", prior, "sensitivity:stool=4.44,13.31", last=True)
    arguments: dict[str, Any] = model.arguments(tests or []) | {
        "family": family,
        "operator": operator,
        "priors": {key: table_of("--prior", text) for key, text in given.items()},
        "draws": draws,
        "sampler": sampler,
        "seed": output.seed,
        "control": Control(progress=not output.no_progress),
    }

    output, of_curves = curve.of_latent(output, [*(arguments["continuous"] or ())])

    def more(fit: Any) -> Extras:
        tables = {
            "goodness_of_fit": (check, fit.goodness_of_fit),
            "patterns": (check and not model.continuous, fit.patterns),
            "residual_correlations": (check and _has_pairs(fit), fit.residual_correlations),
            "prior_sensitivity": (
                prior_sensitivity,
                lambda: fit.prior_sensitivity(words(output.measure), **output.options()),
            ),
        }
        return {**_wanted(tables), **of_curves(fit)}

    output.run(data, tests, lambda cluster, **reading: emdx.fit_bayes(tests=tests, **reading, **arguments), more)


@grouped
def roc(
    *,
    scores: Annotated[
        list[str] | None, flag("Data", "A column of scores; repeat for more.", "--score", metavar="COLUMN")
    ] = None,
    data: Input,
    strata: Annotated[list[str] | None, flag("Model", "Also give each group's area.", metavar="COLUMN")] = None,
    covariates: Annotated[str | None, flag("Model", "What else drove verification.", metavar="FORMULA")] = None,
    method: Annotated[str, flag("Model", "dr (the default), fi, msi, ipw, naive or ml.", metavar="NAME")] = "dr",
    propensity: Annotated[str | None, flag("Model", "Another formula for being verified.", metavar="FORMULA")] = None,
    probability: Annotated[
        str | None, flag("Model", "Each subject's known probability of it.", metavar="COLUMN")
    ] = None,
    censored: Censored = None,
    curve: Curve,
    backend: Backend = "auto",
    output: Output,
) -> None:
    """Correct the ROC curve of a score, and choose a cut-off.

    Example:

    emdx roc study.csv --score marker --truth disease --cutoff youden --report roc.html
    """
    cache_compiled_code()
    model: dict[str, Any] = {
        "strata": strata,
        "covariates": covariates,
        "method": method,
        "propensity": propensity,
        "probability": probability,
        "censored": limits(censored),
    }
    criterion = curve.criterion(output)

    def more(fit: Any) -> Extras:
        return curve.tables(output, criterion, lambda: [fit])

    control = Control(progress=not output.no_progress, backend=backend)
    fitter = functools.partial(emdx.fit_roc, score=scores, **model, control=control)
    output.run(data, scores, fitter, more, curves=curve.curve and not curve.smooth)
