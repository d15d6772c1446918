"""From the maximum of a latent-state model to its `Fit`: standard errors, warnings, and an account in words."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from emdx.engine.em import Status
from emdx.engine.maximise import Maxima
from emdx.engine.sem import Sem
from emdx.errors import FitWarning
from emdx.estimators.common import not_converged
from emdx.estimators.latent import diagnostics
from emdx.estimators.latent.latent_evidence import Fitted
from emdx.estimators.latent.search import SAME_MAXIMUM, beyond_quadrature
from emdx.estimators.latent.specification import Specification
from emdx.phrases import counted, listing
from emdx.report.overview import Account
from emdx.results.analysis import MAX_AUTO_PROFILED, Analysis, catalogue_of
from emdx.results.fit import Fit, finished

_VARIANCES = {
    "sem": ("SEM", " (Meng and Rubin, 1991)"),
    "sem_iterative": ("iterative SEM", " (Meng and Rubin, 1991)"),
    "information": ("the observed information", " (Louis, 1982)"),
    "sandwich": ("the sandwich", ""),
}


def conclude(
    evidence: Fitted,
    found: Maxima,
    variance: str,
    analysis: Callable[..., Analysis],
    warnings: Sequence[FitWarning],
    formulas: Mapping[str, Any],
    devices: tuple[str, ...],
) -> Fit:
    specification, model, study = evidence.specification, evidence.model, evidence.specification.study
    steps, converged, sem = int(found.steps[0]), bool(found.converged[0]), None
    names, ancillary = evidence.free_parameters()
    n_params = int((~ancillary).sum())
    loglik = float(found.loglik[0] + evidence.given_groups)
    reached = int((found.loglik > found.loglik[0] - SAME_MAXIMUM).sum())
    if variance == "auto":
        variance = "sem" if n_params <= MAX_AUTO_PROFILED else "information"
    if converged:
        evidence, precision = evidence.with_precision(
            variance, found.last_pass[0] if (evidence.theta == found.theta[0]).all() else None
        )
        sem = precision.report(names, ancillary)
        warnings = [*warnings, *diagnostics.after_fitting(evidence, precision)]
    else:
        stuck = "the gradient did not vanish. Try a simpler model or more starts"
        reason = Status.RUNNING.explain(steps) if steps >= evidence.control.max_iterations else stuck
        warnings = [*warnings, not_converged(reason)]
    if converged and reached == 1 < len(found.loglik):
        message = (
            f"Only 1 of {len(found.loglik)} starts reached the best likelihood, so there may be a better one. Try "
            f"more starts, as control=emdx.Control(starts={min(10 * len(found.loglik), 10_000)})."
        )
        warnings.append(FitWarning("single_start", message))
    if beyond_quadrature(model, found.theta[0]):
        message = (
            f"The random effect is too strong for {model.nodes} quadrature nodes to be confirmed. Try a block in "
            "dependence= instead."
        )
        warnings.append(FitWarning("quadrature", message))
    profiled = converged and n_params <= MAX_AUTO_PROFILED and not formulas and study.clusters is None
    known = frozenset(study.names[test] for test in specification.known)
    built = analysis(
        study=study,
        catalogue=catalogue_of(
            study, shared_accuracy="accuracy" not in formulas, known=known, dependent=specification.dependent
        ),
        evidence=evidence,
        interval="profile" if profiled else "logit",
        standard=specification.standard,
        account=_account(
            specification, _notes(evidence, found, reached, loglik, n_params, sem, variance), formulas, variance
        ),
        control=evidence.control,
    )
    history = tuple((found.history[0][np.isfinite(found.history[0])] + evidence.given_groups).tolist())
    return finished(
        built,
        loglik,
        n_params,
        warnings,
        converged=converged,
        iterations=steps,
        sem=sem,
        history=history,
        starts=len(found.loglik),
        starts_at_best=reached,
        devices=devices,
    )


def _notes(
    evidence: Fitted, found: Maxima, reached: int, loglik: float, n_params: int, sem: Sem | None, variance: str
) -> tuple[str, ...]:
    failed = int((~np.isfinite(found.loglik)).sum())
    course = (
        f"{'Converged' if found.converged[0] else 'Stopped'} after {counted(found.steps[0], 'step')}; {reached} of "
        f"{counted(len(found.loglik), 'start')} reached this likelihood{f', and {failed} failed' if failed else ''}. "
        f"Log-likelihood {loglik:.3f} with {counted(n_params, 'parameter')}"
        f"{f', on {evidence.model.nodes} quadrature nodes' if evidence.model.nodes > 1 else ''}."
    )
    if sem is None:
        return (course,)
    caveat = ", which only Wald and logit intervals use" * (variance == "sandwich")
    missing = f"Up to {sem.fraction_missing:.0%} of the information is missing."
    return (f"{course} Standard errors by {_VARIANCES[variance][0]}{caveat}. {missing}",)


def _method(specification: Specification, formulas: Mapping[str, Any], variance: str) -> str:
    study, (errors, source) = specification.study, _VARIANCES[variance]
    features = ["a prevalence for each population (Hui and Walter, 1980)"] * bool(study.grouping)
    features += ["a Gaussian random effect (Qu et al., 1996)"] * bool(specification.random)
    features += [
        f"{key} modelled in {text}" + " and the true state (Kosinski and Barnhart, 2003)" * (key == "selection")
        for key, text in formulas.items()
    ]
    return (
        f"A model with {study.states} true states{f' and {listing(features)}' if features else ''} was fitted by "
        "maximum "
        "likelihood with the EM algorithm (Dempster et al., 1977), treating the unknown states as missing data. "
        f"Standard errors are from {errors}{source}{'' if study.clusters is None else ', summed by cluster'}."
    )


def assumptions(specification: Specification, formulas: Mapping[str, Any]) -> list[str]:
    study = specification.study
    blocks = [listing(study.names[test] for test in block) for block in specification.blocks]
    stated = ["The gold standard makes no errors."] if study.truth else []
    for test, matrix in specification.known.items():
        accuracy = (
            f"sensitivity {matrix[1, 1]:g} and specificity {matrix[0, 0]:g}"
            if matrix.shape == (2, 2)
            else "the given accuracy"
        )
        stated.append(f"The known test, {study.names[test]}, has exactly {accuracy}.")
    if specification.random:
        stated.append("Given the true state, the tests depend on each other only through one Gaussian effect.")
    elif len(study.tests) > 1:
        stated.append(
            f"Given the true state, the tests are independent{f', except for: {listing(blocks)}' if blocks else ''}."
        )
    if study.grouping and "accuracy" not in formulas:
        stated.append(f"Each test is as accurate in every group of {listing(study.grouping.names)}.")
    if formulas:
        stated.append(
            "The formulas are right."
            if "accuracy" in formulas
            else "The formulas are right, and accuracy is the same whatever the covariates."
        )
    incomplete = (study.results[study.counts > 0] < 0).any()
    if incomplete or (study.truth and study.verified < study.subjects and "selection" not in formulas):
        stated.append("What was left undone depends only on what was seen (missing at random).")
    if specification.exchangeable():
        stated.append("The states are whatever the tests have in common, ordered so that the tests agree with them.")
    return stated


def _account(
    specification: Specification, notes: tuple[str, ...], formulas: Mapping[str, Any], variance: str
) -> Account:
    study = specification.study
    blocks = [listing(study.names[test] for test in block) for block in specification.blocks]
    dependence = specification.random or " and ".join(f"({block}) dependent" for block in blocks) or "independent"
    return Account(
        title="Test accuracy with the true state as missing data (EM)",
        model=f"{study.states} states, {dependence}"
        + (f", by {listing(study.grouping.names)}" if study.grouping else ""),
        method=_method(specification, formulas, variance),
        assumptions=tuple(assumptions(specification, formulas)),
        notes=notes,
    )
