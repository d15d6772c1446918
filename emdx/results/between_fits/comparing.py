"""Comparisons of separate fits."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.arguments import as_list, refuse_unused
from emdx.core.phrases import listing, quoted
from emdx.errors import DataError, FitWarning
from emdx.inference.estimate import Independent
from emdx.results.analysis import Analysis, Trait
from emdx.results.between_fits import compatibility
from emdx.results.comparisons import COMPARING, matched
from emdx.results.fit import Fit
from emdx.results.options import Options
from emdx.results.tables import inferred, settings, stacked, warned


def compare(
    fit_a: Fit, fit_b: Fit, *, tests: Any = None, measures: Any = None, scale: str = "difference", **options: Any
) -> pd.DataFrame:
    """Compare two fits to independent samples: the first minus the second, or with `scale="ratio"` over it.

    `tests` is one name that both fits have, or a pair: the first fit's test and the second's. By default it is
    every test that both have, or the only test of each. If their accuracy is known, the prevalences are
    compared. The rest is as in `Fit.compare`.

    Fits that share a test's validation counts are not independent, and are refused.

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
    given = Options.of(options)
    refuse_unused("when two fits are compared", standard=given.standard is not None)
    analyses = [given.scope(analysis) for analysis in analyses]
    request = given.request(*analyses)
    wanted = as_list(measures)
    a, b = analyses
    doubts = compatibility.check_independent(a, b)
    if request.method in ("exact", "wilson"):
        raise DataError(f"interval={request.method!r} is not for independent samples. Use interval='auto'.")
    of_a, of_b = _each_with_its_cutoffs(given, analyses)
    sides = []
    if "prevalence" in wanted:
        sides.append((of_a.quantities(a, "prevalence"), of_b.quantities(b, "prevalence")))
    of_tests = None if measures is None else [name for name in wanted if name != "prevalence"]
    if of_tests != [] or not sides:
        names_a, names_b = ([test.name for test in analysis.catalogue.reported] for analysis in analyses)
        for name_a, name_b in _paired_names(names_a, names_b, tests):
            test_a, test_b = a.catalogue.find(name_a), b.catalogue.find(name_b)
            of_a.catalogue(a).require_cutoffs(COMPARING, [test_a], beside=[test_b])
            of_b.catalogue(b).require_cutoffs(COMPARING, [test_b], beside=[test_a])
            sides.append((of_a.quantities(a, of_tests, [test_a]), of_b.quantities(b, of_tests, [test_b])))
    sides = [(ours, theirs) for ours, theirs in sides if ours and theirs]
    if not sides and measures is None:
        # The accuracy of each test was given, so only the prevalence was estimated.
        sides.append((of_a.quantities(a, "prevalence"), of_b.quantities(b, "prevalence")))
    if not sides:
        raise DataError("The two fits do not both estimate those measures. Try measures='prevalence'.")
    parts = []
    for (setting, first), (_, second) in zip(settings(a, given.at), settings(b, given.at), strict=True):
        both, contrasts = Independent((first, second)), []
        for ours, theirs in sides:
            estimate, left = given.moved(both, ours, request)
            _, right = given.moved(both, [q.from_source(1) for q in theirs], request)
            same = {"test": left[0].key.test} if left[0].key.test == right[0].key.test else {}
            contrasts += [replace(q, key=q.key._replace(**same)) for q in matched(left, right, scale)]
        parts.append((setting, inferred(estimate, contrasts, request)))
    return warned(stacked(parts), doubts)


def _each_with_its_cutoffs(options: Options, analyses: Sequence[Analysis]) -> list[Options]:
    """The options for each fit, less any cut-off that is for a continuous test of the other fit alone."""
    names = [{test.name for test in analysis.catalogue.continuous_tests} for analysis in analyses]
    if not isinstance(options.cutoff, Mapping):
        return [
            replace(options, cutoff=None) if other and not ours else options for ours, other in (names, names[::-1])
        ]
    return [
        replace(options, cutoff={name: at for name, at in options.cutoff.items() if name not in other - ours} or None)
        for ours, other in (names, names[::-1])
    ]


def _paired_names(first: list[Any], second: list[Any], tests: Any) -> list[tuple[Any, Any]]:
    """The pairs of test names to compare, one from each fit, by the rule that `compare` gives for `tests`."""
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
    for fit in fits:
        _checked(fit)._analysis.require_likelihood(
            "compare_models", "Judge the larger model's terms by their intervals."
        )
    if any(np.isnan(fit.loglik) for fit in fits):
        raise DataError("One of these fits maximises no likelihood, so it has no AIC. Use method='ml'.")
    if len({Trait.SHRUNKEN in fit._analysis.traits for fit in fits}) > 1:
        raise DataError(
            "With shrink=True the raters' accuracies are integrated out, so the likelihood cannot be set against one "
            "in which they are fitted. Give shrink=True to all of the fits, or to none."
        )
    if any(fit._analysis.outcome() != fits[0]._analysis.outcome() for fit in fits):
        raise DataError(
            "These fits are not to the same subjects, tests or scores, and truth, or only some model who was verified, "
            "so their likelihoods cannot be compared. Fit each model to the same columns of the same table. To set two "
            "tests or scores against each other, put both in one fit and use its compare()."
        )
    exclusions = [fit._analysis.study.exclusion for fit in fits if fit._analysis.study.dropped]
    if len({exclusion.kept.tobytes() for exclusion in exclusions if exclusion}) > 1:
        raise DataError(
            "These fits dropped different subjects. Remove all who are incomplete for either, and fit again."
        )
    table = pd.DataFrame(
        [(fit._analysis.description.model, fit.loglik, fit.n_params, fit.aic, fit.bic, fit.converged) for fit in fits],
        columns=["model", "loglik", "n_params", "aic", "bic", "converged"],
    )
    if any(fit._analysis.draws for fit in fits):
        # AIC and BIC need a maximum, and DIC a posterior.
        table["dic"] = [getattr(fit, "dic", np.nan) for fit in fits]
        table.loc[table.dic.notna(), ["aic", "bic"]] = np.nan
        usable = table.dic.where([getattr(fit, "effective_params", 0) >= 0 for fit in fits])
        table["delta_dic"] = usable - usable.min()
    table = table.assign(delta_aic=table.aic - table.aic.min(), delta_bic=table.bic - table.bic.min())
    return warned(table, list(_unusable_dic(fits)))


def _unusable_dic(fits: Sequence[Fit]) -> Iterator[FitWarning]:
    """Yield one warning if any fit's effective number of parameters is negative, which makes its DIC too low."""
    if places := [place for place, fit in enumerate(fits, 1) if getattr(fit, "effective_params", 0) < 0]:
        yield FitWarning(
            "unusable_dic",
            f"The effective number of parameters is negative in {'fit' if len(places) == 1 else 'fits'} "
            f"{listing(places)}. Such a DIC is too low, and is not ranked. "
            "The posterior mean then fits worse than the draws do, as when the data leave a curved ridge. "
            "Compare by arviz.loo(fit.to_arviz()) instead.",
        )
