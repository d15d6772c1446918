"""A latent-state model in words."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isnan
from typing import Any, ClassVar, NamedTuple, Protocol

from emdx.core.arrays import Array
from emdx.core.phrases import counted, listing
from emdx.core.vocabulary import capitalised
from emdx.data.study import Study
from emdx.report.overview import Description

_VARIANCES = {
    "sem": ("SEM", " (Meng and Rubin, 1991)"),
    "sem_iterative": ("iterative SEM", " (Meng and Rubin, 1991)"),
    "information": ("the observed information", " (Louis, 1982)"),
    "sandwich": ("the sandwich", ""),
}
"""The name and the citation of each method of estimating the variances."""
_LOADINGS = {
    "random": "with the same loading on every test",
    "random_by_test": "with a loading for each test",
    "random_by_state": "with a loading for each state",
}
_ON_SELECTION = "These estimates rest on the form of the model of verification, which the data cannot check."
APPROXIMATE = (
    "The tests' standard errors are approximate: they allow for the prevalence and for tests that often share "
    "subjects, but not for the rest. The prevalence's is exact."
)


class DescribedDependence(Protocol):
    """The tests' dependence within one state: `blocks` of dependent tests by index, or a kind of `random` effect."""

    @property
    def blocks(self) -> Sequence[Sequence[int]]: ...
    @property
    def random(self) -> str | None: ...


class DescribedPart(Protocol):
    """A factor of the likelihood: its `tests`, and any `feature` or `assumption` that it adds to the description."""

    feature: ClassVar[str]
    assumption: ClassVar[str]
    tests: tuple[int, ...]


class DescribedSpecification(Protocol):
    """What the descriptions need of a latent model's specification.

    `matrices` holds each known test's P(result | state), as (states, results) with NaN where it is estimated.
    `structure` is the dependence in each state. `unlabelled` gives the sets of states that no truth or reference tells
    apart. `panels` gives each validation panel as (test's name, state, number right, number tested).
    """

    @property
    def study(self) -> Study: ...
    @property
    def matrices(self) -> Mapping[int, Array]: ...
    @property
    def structure(self) -> Sequence[DescribedDependence]: ...
    def described_parts(self) -> Sequence[DescribedPart]: ...
    def unlabelled(self) -> list[Array]: ...
    def panels(self) -> list[tuple[Any, ...]]: ...


class ConvergenceRecord(NamedTuple):
    """How a fit by EM went, for its description.

    `nodes` counts the quadrature nodes. `exact` is False if the tests' standard errors are approximate.
    """

    steps: int
    starts: int
    starts_at_best: int
    starts_failed: int
    loglik: float
    n_params: int
    nodes: int
    converged: bool
    exact: bool


def how_it_ended(record: ConvergenceRecord) -> str:
    """The sentences on whether a fit converged, and on how many of its starts agree."""
    if not record.converged:
        return f"The fit stopped after {counted(record.steps, 'step')}, before it converged."
    if record.starts == 1:
        return "The fit converged."
    failed = f" Of the starts, {record.starts_failed} failed." if record.starts_failed else ""
    return f"The fit converged, and {record.starts_at_best} of {record.starts} starts reached this maximum.{failed}"


def _convergence_note(record: ConvergenceRecord, variance: str, study: Study) -> str:
    """The summary's note on EM: its starts and log-likelihood, and if it converged, its standard errors."""
    nodes = f", on {record.nodes} quadrature nodes" if record.nodes > 1 else ""
    search = (
        f"{how_it_ended(record)} {study.sampling_design.objective} {record.loglik:.3f} "
        f"with {counted(record.n_params, 'parameter')}{nodes}."
    )
    if not record.converged:
        return search
    caveat = (
        ", which profile intervals do not use" if variance == "sandwich" and study.sampling_design.independent else ""
    )
    return f"{search} Standard errors by {_VARIANCES[variance][0]}{caveat}."


def features(specification: DescribedSpecification, formulas: Mapping[str, Any]) -> str:
    """A clause on the model's populations, random effect and formulas, or "" if it has none.

    It follows "A model with 2 true states".
    """
    named = ["a prevalence for each population (Hui and Walter, 1980)"] if specification.study.grouping else []
    named += dict.fromkeys(part.feature for part in specification.described_parts() if part.feature)
    named += [
        f"{key} modelled in {text}"
        + (" and the true state (Kosinski and Barnhart, 2003)" if key == "selection" else "")
        for key, text in formulas.items()
    ]
    return f" and {listing(named)}" if named else ""


def _method(
    specification: DescribedSpecification, record: ConvergenceRecord, formulas: Mapping[str, Any], variance: str
) -> str:
    """The sentences of the methods paragraph on the model, its fitting and its standard errors."""
    study, (errors, source) = specification.study, _VARIANCES[variance]
    sentences = [
        f"A model with {study.states} true states{features(specification, formulas)} was fitted by "
        f"{study.sampling_design.estimation} "
        "with the EM algorithm (Dempster et al., 1977), treating the unknown states as missing data, from "
        f"{counted(record.starts, 'starting point')}."
    ]
    if not record.converged:
        return f"{sentences[0]} It had not converged after {counted(record.steps, 'step')}, and has no standard errors."
    sentences.append(f"Standard errors are from {errors}{source}{study.sampling_design.variance_clause}.")
    if not record.exact:
        sentences.append(APPROXIMATE)
    return " ".join(sentences)


def _given_accuracy(matrix: Array) -> str:
    """A phrase for the given entries of a test's (states, results) matrix, such as "sensitivity 0.9"."""
    if matrix.shape != (2, 2):
        rows = ("estimated" if isnan(row[0]) else ", ".join(f"{value:g}" for value in row) for row in matrix)
        return f"these probabilities of each result, state by state: {'; '.join(rows)}"
    given = {"sensitivity": matrix[1, 1], "specificity": matrix[0, 0]}
    return listing(f"{measure} {value:g}" for measure, value in given.items() if not isnan(value))


def in_brief(specification: DescribedSpecification) -> str:
    """The name of a model with no formula. Two models of the same columns have the same name only if they are one."""
    study = specification.study
    parts = [f"{study.states} states", _dependence_in_brief(specification)]
    parts += [phrase.replace(" is ", " ") for phrase in _distributions(study).values()]
    parts += [
        f"{study.names[test]} known ({_given_accuracy(matrix)})" for test, matrix in specification.matrices.items()
    ]
    parts += [
        f"{name} validated ({right} of {tested} {study.state_names[state]})"
        for name, state, right, tested in specification.panels()
    ]
    if study.controls:
        parts.append(f"{study.controls.subjects:,} controls")
    if study.pooling:
        parts.append(study.pooling.in_brief)
    if study.grouping:
        parts.append(f"by {listing(study.grouping.names)}")
    return ", ".join(parts)


def _by_state(specification: DescribedSpecification) -> list[tuple[str, DescribedDependence]]:
    """Each state's name and dependence; or one with no name, if all are alike."""
    structure = specification.structure
    if all(in_state == structure[0] for in_state in structure):
        return [("", structure[0])]
    names = specification.study.state_labels
    return list(zip(names, structure, strict=True))


def _blocks(dependence: DescribedDependence, study: Study) -> list[str]:
    return [listing(study.names[test] for test in block) for block in dependence.blocks]


def _independence(state: str, dependence: DescribedDependence, study: Study) -> str:
    """The sentence on how the tests depend on each other in one `state`, or in every state if that is ""."""
    given = f"In {state}" if state else "Given the true state"
    if dependence.random:
        return (
            f"{given}, the tests depend on each other only through one Gaussian effect, {_LOADINGS[dependence.random]}."
        )
    blocks = "; ".join(_blocks(dependence, study))
    return f"{given}, the tests are independent{f', except for: {blocks}' if blocks else ''}."


def _dependence_in_brief(specification: DescribedSpecification) -> str:
    words = []
    for state, dependence in _by_state(specification):
        blocks = " and ".join(f"({block}) dependent" for block in _blocks(dependence, specification.study))
        if kind := dependence.random or blocks:
            words.append(f"{kind} in {state}" if state else kind)
    return ", ".join(words) or "independent"


def _distributions(study: Study) -> dict[int, str]:
    """By each continuous test's index, a phrase for its distribution, such as "od is log-normal"."""
    return {
        test: f"{coding.name} is {coding.family.replace('log', 'log-')}"
        for test, coding in study.continuous_tests.items()
    }


def _of_parts(specification: DescribedSpecification, formulas: Mapping[str, Any]) -> list[str]:
    """The assumptions that the model's parts state, each once, with the tests that it is about filled in."""
    study = specification.study
    tests_by_sentence: dict[str, set[int]] = {}
    for part in specification.described_parts():
        if part.assumption:
            tests_by_sentence.setdefault(part.assumption, set()).update(part.tests)
    return [
        sentence.format(
            tests=listing(study.names[test] for test in sorted(tests)),
            distributions=listing(phrase for test, phrase in _distributions(study).items() if test in tests),
            given=", at given values of the terms in accuracy=" if "accuracy" in formulas else "",
            of_a_pool="depends on the terms in accuracy=, and not otherwise on its size or its number of cases"
            if "accuracy" in formulas
            else "is the same whatever its size and its number of cases",
        )
        for sentence, tests in tests_by_sentence.items()
    ]


def assumptions(
    specification: DescribedSpecification, formulas: Mapping[str, Any], on_shape: bool = False
) -> list[str]:
    """A sentence for each assumption of the model.

    `on_shape` says that only the shape of the continuous tests' distributions tells the states apart.
    """
    study = specification.study
    stated = ["The gold standard makes no errors."] if study.truth else []
    stated += [
        f"The known test, {study.names[test]}, has {_given_accuracy(matrix)}, taken as exact."
        for test, matrix in specification.matrices.items()
    ]
    panels = [
        f"{name} was right for {right:,} of {tested:,} {study.state_names[state]}"
        for name, state, right, tested in specification.panels()
    ]
    if panels:
        stated.append(f"Accuracy here is as in the validation, where {listing(panels)}.")
    elif study.controls:
        stated.append("In each state, the subjects' results are distributed as those of the controls are.")
    stated += _of_parts(specification, formulas)
    if len(study.tests) > 1:
        stated += [_independence(state, dependence, study) for state, dependence in _by_state(specification)]
    if study.readings is not None:
        stated.append("Any repeated readings by one test share its accuracy, and are independent given the state.")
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
    if on_shape:
        stated.append("Only that shape tells the states apart, and the one whose values point most to disease has it.")
    elif specification.unlabelled() and not (panels or study.controls):
        stated.append("The states are whatever the tests have in common, ordered so that the tests agree with them.")
    return stated


def description(
    specification: DescribedSpecification,
    record: ConvergenceRecord,
    formulas: Mapping[str, Any],
    variance: str,
    on_shape: bool,
) -> Description:
    """The `Description` of a latent model fitted by EM. Its last note is the one on convergence."""
    study = specification.study
    return Description(
        title="Test accuracy with the true state as missing data (EM)",
        model=in_brief(specification),
        method=_method(specification, record, formulas, variance),
        assumptions=tuple(assumptions(specification, formulas, on_shape)),
        notes=(
            *of_continuous_tests(study, formulas),
            *of_pools(study, formulas),
            _convergence_note(record, variance, study),
        ),
    )


def of_continuous_tests(study: Study, formulas: Mapping[str, Any]) -> list[str]:
    """Notes on how to read a continuous test's rows: that they are on the log scale, or pooled over covariates."""
    logged = [coding.name for coding in study.continuous_tests.values() if coding.units.logged]
    pooled = "A continuous test's rows are pooled over the subjects' covariates; for its grey zone, give at=."
    notes = (
        [f"The mean and standard deviation of {listing(logged)} are those of the natural logarithm."] if logged else []
    )
    return notes + ([pooled] if study.numbers and "accuracy" in formulas else [])


def of_pools(study: Study, formulas: Mapping[str, Any]) -> list[str]:
    """A note on what an accuracy of pools is averaged over, if it has a formula."""
    averaged = (
        "Unless at= is given, accuracy is averaged over the individuals in each state, each with its pool's. A "
        "predictive value is that of an individual who is tested with that accuracy."
    )
    return [averaged] if study.pooling and "accuracy" in formulas else []


def with_formulas(
    plain: Description, formulas: Mapping[str, Any], shared_slopes: bool, reading: Sequence[str], further: Sequence[str]
) -> Description:
    """The `plain` description with the formulas added to its model and notes, and any shared slopes to its assumptions.

    `reading` holds notes on how the covariates were read, and `further` holds notes that go last.
    """
    described = "; ".join(f"{key} {text}" for key, text in formulas.items())
    model, assumptions = f"{plain.model}; {described}", plain.assumptions
    if shared_slopes:
        model += "; shared slopes"
        assumptions += ("The slopes of accuracy are shared by the states.",)
    modelled = listing(f"{key} is modelled in {text}" for key, text in formulas.items())
    notes = f"{capitalised(modelled)}.", *reading, *plain.notes, *further
    provisos = (*plain.provisos, _ON_SELECTION) if "selection" in formulas else plain.provisos
    return replace(plain, model=model, assumptions=assumptions, notes=notes, provisos=provisos)


def reliance_on_selection(log_odds_ratio: float, std_error: float, moves: Sequence[tuple[Any, float, float]]) -> str:
    """The note on how far the estimates rest on a model of non-ignorable verification.

    `log_odds_ratio` is that of verification on the true state. Each of `moves` is a measure, its value under missing at
    random, and its estimate.
    """
    shifts = "; ".join(
        f"{measure} would be {ignoring:.3f}, not {estimate:.3f}" for measure, ignoring, estimate in moves
    )
    return (
        "This result rests on the model: the unverified have no truth, so only the form of the formulas tells how "
        f"verification depends on it. Its log odds ratio is {log_odds_ratio:.2f} (standard error {std_error:.2f}). "
        f"If it were 0, as under missing at random, {shifts}."
    )
