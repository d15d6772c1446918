"""Comparisons of separate fits."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emdx.arguments import as_list
from emdx.errors import DataError
from emdx.fitting.comparisons import matched
from emdx.fitting.fit import Fit
from emdx.fitting.tables import Options, inferred
from emdx.inference.evidence import Independent
from emdx.inference.quantity import Quantity
from emdx.phrases import quoted


def compare(
    fit_a: Fit,
    fit_b: Fit,
    *,
    tests: Any = None,
    measures: Any = None,
    scale: str = "difference",
    level: float = 0.95,
    interval: str = "auto",
    losses: Any = (1, 1),
    replicates: int | None = None,
    seed: int | None = None,
) -> pd.DataFrame:
    """Compare two fits to independent samples: the first minus the second, or with `scale="ratio"` over it.

    `tests` is one name that both fits have, or a pair: the first fit's test and the second's. By default it is
    every test that both have, or the only test of each. The rest is as in `Fit.compare`.

    >>> import emdx
    >>> data = emdx.datasets.load("alzheimer")
    >>> options = dict(tests="t1", truth="disease", count="n")
    >>> old, young = (emdx.fit_verification(data[data.over75 == age], **options) for age in (1, 0))
    >>> emdx.compare(old, young, measures="specificity").estimate.round(3).item()
    -0.045
    """
    analyses = [_checked(fit)._analysis for fit in (fit_a, fit_b)]
    if analyses[0].study.states != analyses[1].study.states:
        raise DataError("The two fits have different numbers of states. Merge some with levels=, so that they match.")
    options = Options(level, interval, losses, replicates=replicates, seed=seed)
    request, weights, wanted = options.request(*analyses), options.checked_losses(), as_list(measures)
    if request.method in ("exact", "wilson"):
        raise DataError(f"interval={interval!r} is not for independent samples. Use 'profile'.")
    a, b = (analysis.catalogue for analysis in analyses)

    def contrasts(first: list[Quantity], second: list[Quantity]) -> list[Quantity]:
        return matched(first, [quantity.from_source(1) for quantity in second], scale)

    found = []
    if "prevalence" in wanted:
        found += contrasts(a.quantities("prevalence", weights), b.quantities("prevalence", weights))
    of_tests = None if measures is None else [name for name in wanted if name != "prevalence"]
    if of_tests != [] or not found:
        for x, y in _paired_names([test.name for test in a.reported], [test.name for test in b.reported], tests):
            both = contrasts(a.quantities(of_tests, weights, [a.find(x)]), b.quantities(of_tests, weights, [b.find(y)]))
            found += [replace(q, key=q.key._replace(test=x)) if x == y else q for q in both]
    return inferred(Independent(tuple(analysis.evidence for analysis in analyses)), found, request)


def _paired_names(first: list[Any], second: list[Any], tests: Any) -> list[tuple[Any, Any]]:
    named = as_list(tests)
    if len(named) in (1, 2):
        return [(named[0], named[-1])]
    if tests is None and (shared := [(name, name) for name in first if name in second]):
        return shared
    if tests is None and len(first) == len(second) == 1:
        return [(first[0], second[0])]
    raise DataError(
        f"Say which tests to compare, as tests=(one of {quoted(first, 'or')}, one of {quoted(second, 'or')})."
    )


def _checked(fit: Any) -> Fit:
    if not isinstance(fit, Fit):
        raise DataError(f"Expected a fit, as fit_verification and fit_latent return, not a {type(fit).__name__}.")
    return fit


def compare_models(*fits: Fit) -> pd.DataFrame:
    """Set models of the same subjects side by side, in the order given. A lower AIC, BIC or DIC is better.

    No likelihood-ratio p-value is given: between numbers of states, or with and without a random effect, the usual
    chi-squared does not hold.

    >>> import emdx
    >>> data, options = emdx.datasets.load("alzheimer"), dict(truth="disease", count="n")
    >>> independent = emdx.fit_latent(data, ["t1", "t2"], **options)
    >>> saturated = emdx.fit_verification(data, ["t1", "t2"], **options)
    >>> emdx.compare_models(independent, saturated).n_params.tolist()
    [5, 7]
    """
    if len(fits) < 2:
        raise DataError("compare_models needs at least two fits, as in compare_models(first, second).")
    if any(np.isnan(_checked(fit).loglik) for fit in fits):
        raise DataError("One of these fits maximises no likelihood, so it has no AIC. Use method='ml'.")
    if any(fit._analysis.outcome() != fits[0]._analysis.outcome() for fit in fits):
        raise DataError(
            "These fits are not to the same subjects, tests and truth, or only some model who was verified, so their "
            "likelihoods cannot be compared. Fit each model to the same columns of the same table."
        )
    table = pd.DataFrame(
        [(fit._analysis.account.model, fit.loglik, fit.n_params, fit.aic, fit.bic, fit.converged) for fit in fits],
        columns=["model", "loglik", "n_params", "aic", "bic", "converged"],
    )
    if any(fit._analysis.draws for fit in fits):
        # AIC and BIC need a maximum, and DIC a posterior.
        table["dic"] = [getattr(fit, "dic", np.nan) for fit in fits]
        table.loc[table.dic.notna(), ["aic", "bic"]] = np.nan
        table["delta_dic"] = table.dic - table.dic.min()
    return table.assign(delta_aic=table.aic - table.aic.min(), delta_bic=table.bic - table.bic.min())
