"""`fit_latent`: an imperfect reference, or none."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax, xlogy

from emdx.arguments import as_list, one_of
from emdx.arrays import Array
from emdx.control import Control, checked
from emdx.data.study import read_study
from emdx.data.table import Table, as_table
from emdx.engine.em import Status
from emdx.engine.maximise import Maxima
from emdx.engine.sem import VARIANCES, Sem
from emdx.errors import EmdxError, FitWarning
from emdx.fitting import diagnostics
from emdx.fitting.analysis import MAX_AUTO_PROFILED, Analysis, by_row, catalogue_of
from emdx.fitting.checking import Checker
from emdx.fitting.fit import Fit, finished
from emdx.fitting.likelihood_fit import LatentEvidence
from emdx.fitting.sampling import Sampling
from emdx.fitting.specification import Specification, read_known
from emdx.models.parts.random_effect import NODES
from emdx.models.patterns import Patterns, log_states
from emdx.models.starts import starting_points
from emdx.phrases import counted, listing
from emdx.progress import progress
from emdx.report.overview import Account

_SAME_MAXIMUM = 1e-3
_MOST_NODES = 16 * NODES


def fit_latent(
    data: Any,
    tests: Any,
    *,
    truth: Any = None,
    count: Any = None,
    population: Any = None,
    known: Mapping[Any, Any] | None = None,
    states: int | None = None,
    dependence: Any = None,
    variance: str = "auto",
    levels: Mapping[Any, Any] | None = None,
    missing: Any = None,
    control: Control | None = None,
) -> Fit:
    """Estimate test accuracy by EM when the reference is imperfect, applied to some, or absent.

    Tests are independent given the true state unless `dependence` says otherwise, and any result may be missing at
    random. A model that no amount of such data could determine raises `NotIdentifiedError`.

    Args:
        data: A path, a pandas, polars or Arrow frame, or a dict of columns.
        tests: The columns of test results, a known reference included.
        truth: A column of true states, empty where unknown.
        count: A column that says how many subjects each row stands for.
        population: One or more columns whose groups differ in prevalence, but not in the tests' accuracy.
        known: A reference's `(sensitivity, specificity)`, or its matrix of states by results, by the test's name.
        states: The number of states; by default that of `truth` or `known`, or else 2.
        dependence: Blocks of tests with a free joint table in each state, such as `[["a", "b"]]`; or "random",
            "random_by_test" or "random_by_state" for a Gaussian random effect.
        variance: "sem", "sem_iterative", "information" or "sandwich". The first three agree.
        levels: A column's values in order, such as `{"scan": ["normal", "abnormal"]}`. A nested list merges values.
        missing: More spellings of an empty cell.
        control: Starts, seed, tolerance and the like.

    >>> import emdx
    >>> fit = emdx.fit_latent(emdx.datasets.load("communities"), ["a", "b"], count="n", population="community")
    >>> fit.estimates("sensitivity")[["test", "estimate", "lower", "upper"]].round(3)
      test  estimate  lower  upper
    0    a     0.927  0.885  0.968
    1    b     0.585  0.556  0.614
    """
    control = checked(control)
    one_of("variance", variance, VARIANCES)
    matrices = read_known(known, as_list(tests))
    if states is None and matrices:
        states = len(next(iter(matrices.values())))
    sizes = {name: matrix.shape[1] for name, matrix in matrices.items()}
    study = read_study(
        as_table(data),
        tests,
        truth=truth,
        count=count,
        groups=population,
        levels=levels,
        missing=missing,
        states=states,
        sizes=sizes,
    )
    specification = Specification.of(study, matrices, dependence)
    with progress("Fitting", control.progress) as report:
        diagnostics.require_identified(specification, specification.model())
        evidence, found = _search(specification, control, report)
        return _conclude(evidence, found, variance)


def _search(specification: Specification, control: Control, report: Any) -> tuple[LatentEvidence, Maxima]:
    """Every start's maximum, the best first."""
    study, model = specification.study, specification.model()
    count = control.starts or (64 if specification.random else 10)
    shares = np.bincount(study.group, study.counts) / study.subjects
    starts = starting_points(model, [test.pointing for test in study.tests], shares, count, control.seed)
    evidence = LatentEvidence(
        specification, model, specification.patterns, Sampling(study.counts[None]), control, starts[:1]
    )
    found = _ranked(evidence.maximised(starts, report=report))
    while specification.random and evidence.model.nodes < _MOST_NODES:
        finer = replace(evidence, model=specification.model(2 * evidence.model.nodes))
        loglik = np.where(np.isfinite(found.loglik), _loglik(finer, found.theta), -np.inf)
        if abs(loglik[0] - found.loglik[0]) < 1e-4 and loglik.max() - loglik[0] < _SAME_MAXIMUM:
            break
        # Too few nodes can invent a maximum, so all the starts are judged again.
        evidence, again = finer, finer.maximised(found.theta, handover=1)
        found = _ranked(again._replace(steps=found.steps + again.steps, history=found.history))
    if not np.isfinite(found.loglik[0]):
        raise EmdxError(f"All {count} starts failed: {Status(found.status[0]).explain(0)}.")
    return replace(evidence, theta=found.theta[:1]).ordered(), found


def _ranked(found: Maxima) -> Maxima:
    # Among ties the earliest start that converged, so that rounding does not pick the winner.
    tied = found.converged & (found.loglik >= found.loglik.max() - 1e-9 - 1e-13 * np.abs(found.loglik.max()))
    order = np.argsort(np.where(tied, -np.inf, -found.loglik), kind="stable")
    return Maxima(*(column[order] for column in found))


def _loglik(evidence: LatentEvidence, theta: Array) -> Array:
    logs = log_states(evidence.model, theta, evidence.patterns, evidence.specification.shared)
    return logsumexp(logs, axis=1) @ evidence.sampling.counts[0]


def _conclude(evidence: LatentEvidence, found: Maxima, variance: str) -> Fit:
    specification, model, study = evidence.specification, evidence.model, evidence.specification.study
    steps, converged = int(found.steps[0]), bool(found.converged[0])
    n_params, sem = model.space.dimension - (study.groups - 1), None
    if variance == "auto":
        variance = "sem" if n_params <= MAX_AUTO_PROFILED else "information"
    if converged:
        evidence, precision = evidence.with_precision(variance)
        roles = [model.roles[index] for index in evidence.chart().kept[0]]
        sem = precision.report(
            [specification.name(role) for role in roles], np.array([r.kind == "share" for r in roles])
        )
        warnings = list(diagnostics.after_fitting(evidence, precision))
    else:
        stopped = steps >= evidence.control.max_iterations
        reason = (
            Status.RUNNING.explain(steps)
            if stopped
            else "the gradient did not vanish. Try a simpler model or more starts"
        )
        warnings = [diagnostics.not_converged(reason)]
    reached = int((found.loglik > found.loglik[0] - _SAME_MAXIMUM).sum())
    if converged and reached == 1 < len(found.loglik):
        message = (
            f"Only 1 of {len(found.loglik)} starts reached the best likelihood, so there may be a better one. Try "
            "more starts, as Control(starts=)."
        )
        warnings.append(FitWarning("single_start", message))
    if model.nodes >= _MOST_NODES:
        message = (
            f"The random effect is too strong for {model.nodes} quadrature nodes to be confirmed. Try a block in "
            "dependence= instead."
        )
        warnings.append(FitWarning("quadrature", message))
    in_group = np.bincount(study.group, study.counts)
    loglik = float(found.loglik[0] - xlogy(in_group, in_group / study.subjects).sum())
    analysis = Latent(
        study=study,
        catalogue=catalogue_of(
            study,
            shared_accuracy=True,
            known=frozenset(study.names[t] for t in specification.known),
            dependent=specification.dependent,
        ),
        evidence=evidence,
        interval="profile" if n_params <= MAX_AUTO_PROFILED and converged else "logit",
        standard=specification.standard,
        account=_account(specification, _notes(evidence, found, reached, loglik, n_params, sem, variance)),
        control=evidence.control,
    )
    history = tuple((found.history[0][np.isfinite(found.history[0])] + loglik - found.loglik[0]).tolist())
    return finished(
        analysis,
        loglik,
        n_params,
        warnings,
        converged=converged,
        iterations=steps,
        sem=sem,
        history=history,
        starts=len(found.loglik),
        starts_at_best=reached,
    )


def _notes(
    evidence: LatentEvidence, found: Maxima, reached: int, loglik: float, n_params: int, sem: Sem | None, variance: str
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
    method = {
        "sem": "SEM",
        "sem_iterative": "iterative SEM",
        "information": "Louis's observed information",
        "sandwich": "the sandwich, which profile intervals do not use",
    }[variance]
    return (f"{course} Standard errors by {method}. Up to {sem.fraction_missing:.0%} of the information is missing.",)


def _account(specification: Specification, notes: tuple[str, ...]) -> Account:
    study = specification.study
    blocks = [listing(study.names[test] for test in block) for block in specification.blocks]
    assumptions = ["The gold standard makes no errors."] if study.truth else []
    for test, matrix in specification.known.items():
        accuracy = (
            f"sensitivity {matrix[1, 1]:g} and specificity {matrix[0, 0]:g}"
            if matrix.shape == (2, 2)
            else "the given accuracy"
        )
        assumptions.append(f"The known test, {study.names[test]}, has exactly {accuracy}.")
    if specification.random:
        assumptions.append("Given the true state, the tests depend on each other only through one Gaussian effect.")
    elif len(study.tests) > 1:
        assumptions.append(
            f"Given the true state, the tests are independent{f', except for: {listing(blocks)}' if blocks else ''}."
        )
    if study.grouping:
        assumptions.append(f"Each test is as accurate in every group of {listing(study.grouping.names)}.")
    if (study.results < 0).any() or (study.truth and study.verified < study.subjects):
        assumptions.append("What was left undone depends only on what was seen (missing at random).")
    if specification.exchangeable():
        assumptions.append(
            "The states are whatever the tests have in common, ordered so that the tests agree with them."
        )
    dependence = specification.random or " and ".join(f"({block}) dependent" for block in blocks) or "independent"
    return Account(
        title="Test accuracy with the true state as missing data (EM)",
        model=f"{study.states} states, {dependence}"
        + (f", by {listing(study.grouping.names)}" if study.grouping else ""),
        assumptions=tuple(assumptions),
        notes=notes,
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Latent(Analysis):
    evidence: LatentEvidence

    def checker(self) -> Checker:
        return Checker(self.evidence)

    def risks(self, table: Table | None) -> Array:
        study, evidence = self.study if table is None else self.study.recode(table), self.evidence
        patterns = Patterns(study.results, study.status, study.group)
        logs = log_states(evidence.model, evidence.theta, patterns, evidence.specification.shared)[0]
        return by_row(study, softmax(logs, axis=0).T)
