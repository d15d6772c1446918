"""Whether data of a study's design could determine a latent model, however many subjects there were.

A model is locally identified if the Jacobian from its parameters to the probabilities of all that could be observed
has full rank (Goodman, 1974). The rank is taken at a generic point, before any fitting.
"""

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import counted, listing
from emdx.core.units import EXACT
from emdx.data.long import raters
from emdx.data.long.raters import every_result
from emdx.data.study import Study
from emdx.errors import NotIdentifiedError
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.specification import Specification
from emdx.inference.identifiability import undetermined
from emdx.models.latent_model import LatentModel
from emdx.models.observable import independent_tests_suffice, observable_cells
from emdx.models.parts.base import Parameter
from emdx.models.parts.prevalence import Prevalence
from emdx.models.patterns import Patterns, row_scores
from emdx.models.starts import generic_point

_VALUES_A_CELL = 8
"""The fewest random values of the continuous tests with which each observable cell is repeated."""
_ENOUGH_REPEATS = 12
"""A subject's repeated readings by one test are capped at this number when the rank is taken."""
_FEWEST_INFORMATIVE = 30
"""A crowd needs this many `informative_subjects`, or half of all its subjects if that is fewer."""


def is_identified(specification: Specification, across_groups: bool = False) -> bool:
    """Whether the model, without any formula, is locally identified by data of the study's design.

    `across_groups` gives each population a twin with another prevalence, as groups with a random effect do.
    """
    return not _rank_deficiency(specification, across_groups)[0]


def determined(specification: Specification) -> int:
    """The number of free parameters that data of this design can determine: the rank of the Jacobian."""
    return specification.model().space.dimension - _rank_deficiency(specification)[0]


def _rank_deficiency(specification: Specification, across_groups: bool = False) -> tuple[int, Array]:
    """The Jacobian's rank deficiency, and the indices of the parameters that are not identified.

    The rank is that of the scores of the observable cells, which are the Jacobian's rows over their probabilities.
    """
    study, model = specification.study, specification.model()
    seen = specification.patterns.where(study.counts > 0)
    independent = not (
        specification.dependent or specification.partly_known or specification.extra_parts or study.numbers
    )
    if independent and independent_tests_suffice(seen, specification.unknown, study.states):
        return 0, np.zeros(0, dtype=int)
    theta = generic_point(model, study.groups)
    cells = _observable(specification, seen, max(2 * model.space.dimension, 512))
    coordinates = model.space.coordinates(np.zeros_like(theta))
    scores = np.concatenate(list(row_scores(model, theta, cells, specification.shared)))
    if specification.validation:
        outside = specification.validation.columns(len(study.tests))
        scores = np.concatenate([scores, *row_scores(model, theta, outside, specification.shared | {"outside": True})])
    scores = coordinates.reduce(scores[None])[0]
    if across_groups:
        place, twin = model.find(Prevalence)[1], theta.copy()
        twin[:, place] **= 3
        of_twin = row_scores(model, model.space.normalised(twin), cells, specification.shared)
        of_twin = coordinates.reduce(np.concatenate(list(of_twin))[None])[0]
        own = (place.start <= coordinates.kept[0]) & (coordinates.kept[0] < place.stop)
        scores = np.block([[scores, 0 * scores[:, own]], [of_twin * ~own, of_twin[:, own]]])
    short, loose = undetermined(scores)
    loose = loose[: model.space.dimension]
    return short, np.union1d(coordinates.kept[0, loose], coordinates.dropped[0, loose])


def _observable(specification: Specification, seen: Patterns, most: int) -> dict[str, Array]:
    """The columns of up to about `most` cells that could be observed, given the patterns that were `seen`.

    A continuous test has endless values, so each cell is repeated with several that are drawn at random.
    """
    study = specification.study
    if study.readings is not None:
        return _with_repeats(study, most)
    if not study.numbers:
        return observable_cells(seen, study.sizes, study.states, most).columns()
    is_continuous = np.isin(np.arange(len(study.tests)), list(study.numbers))
    seen = seen._replace(results=np.where(is_continuous, np.minimum(seen.results, 0), seen.results))
    cells = observable_cells(seen, tuple(np.where(is_continuous, 1, study.sizes).tolist()), study.states, most)
    cells = cells.where(np.arange(len(cells.status)).repeat(max(_VALUES_A_CELL, 4 * most // len(cells.status))))
    columns = cells._replace(results=np.where(is_continuous & (cells.results == 0), EXACT, cells.results)).columns()
    return columns | {"values": np.random.default_rng(0).normal(0, 1.5, columns["results"].shape)}


def _with_repeats(study: Study, most: int) -> dict[str, Array]:
    """The columns of rows that could be observed in a study with repeated readings.

    The results are random, but each row has a real subject's design: the group, whether verified, and the number of
    readings by each test. It takes a random `most` of the designs, and one with the most readings by each test.
    """
    rng, sizes, seen = np.random.default_rng(0), np.array(study.sizes), np.flatnonzero(study.row_weights)
    further = np.add.reduceat(study.readings[seen].toarray(), np.cumsum([0, *sizes[:-1]]), axis=1).astype(int)
    patterns = study.rows[seen]
    given = np.column_stack([study.group, study.status != MISSING, study.results != MISSING])[patterns]
    designs = np.unique(np.hstack([given, np.minimum(further, _ENOUGH_REPEATS)]), axis=0)
    chosen = np.union1d(rng.permutation(len(designs))[:most], designs.argmax(axis=0))
    group, verified, *columns = designs[chosen].repeat(max(_VALUES_A_CELL * 2, 8 * most // len(chosen)), axis=0).T
    first, further = np.split(np.array(columns), 2)
    results = np.where(first, rng.integers(sizes[:, None], size=first.shape), MISSING)
    results[list(study.numbers)] = np.where(first[list(study.numbers)], EXACT, MISSING)
    probabilities = (np.arange(sizes.max()) < sizes[:, None]) / sizes[:, None]
    repeats = rng.multinomial(further, probabilities[:, None]).swapaxes(1, 2).reshape(-1, len(group))
    status = np.where(verified, rng.integers(study.states, size=len(group)), MISSING)
    columns_of_values = {"values": rng.normal(0, 1.5, first.shape)} if study.numbers else {}
    return Patterns(results.T, status, group).columns() | {"repeats": repeats} | columns_of_values


def require_identified(specification: Specification) -> None:
    """Raise `NotIdentifiedError` for a model with no formula that is not identified, with the ways to mend it."""
    study, model = specification.study, specification.model()
    short, loose = _rank_deficiency(specification)
    if short:
        remedies = [
            "add a test",
            "add a population with another prevalence (population=)",
            "give a test's accuracy (known=) or counts from its validation (validation=)",
            "state priors, with fit_bayes (emdx bayes)",
        ]
        if study.truth is not None:
            remedies.append("verify some subjects with every pattern of results")
        if specification.dependent:
            remedies.append("allow less dependence")
        if study.states > 2:
            remedies.append("use fewer states")
        size = model.space.dimension - (study.groups - 1)
        # What unequal sizes tell of the accuracy rests wholly on there being no dilution.
        of_pools = " with pools of one size" if study.pooling and np.ptp(study.pooling.sizes) else ""
        raise NotIdentifiedError(
            f"This model is not identified{of_pools}: it has {counted(size, 'parameter')}, and data of this design "
            "determine only "
            f"{size - short}, however many subjects there are. "
            + ("Unequal sizes are not relied on to make up for that. " if of_pools else "")
            + "It cannot estimate "
            f"{listing(names_of(specification, model, loose))}. "
            f"To mend it, {listing(remedies, 'or')}."
            + "".join(f" {warning.message}" for warning in raters.disconnected(study))
        )


def require_identified_regression(problem: LatentProblem) -> None:
    """Raise `NotIdentifiedError` unless the rows' scores have full rank at a generic point.

    With covariates, each row stands for a cell that could be observed.
    """
    model, design = problem.model, problem.design
    assert design is not None
    theta = np.random.default_rng(0).uniform(0.2, 1, (1, model.space.size))
    theta = model.space.normalised(np.where(model.space.bounded, theta**2, 2.5 * theta - 1.5))
    coordinates = model.space.coordinates(theta)
    short, loose = undetermined(problem.score_products(theta, coordinates), squared=True)
    if not short:
        return
    moving = np.isin(np.arange(model.space.size), coordinates.kept[0, loose])
    names = [f"the model of {equation.name}" for equation in design.equations(model) if moving[equation.index].any()]
    names += names_of(problem.specification, model, np.flatnonzero(moving & model.space.bounded))
    remedy = "add a covariate that shifts prevalence (prevalence=), add a test, or give a test's accuracy (known=)."
    if problem.has_formula("selection"):
        remedy += " Or assume how verification depends on the state, with ratio= in fit_verification."
    raise NotIdentifiedError(
        f"This model is not identified: it has {model.space.dimension} parameters, and these data determine only "
        f"{model.space.dimension - short}. It cannot estimate {listing(names)}. To mend it, {remedy}"
    )


def informative_subjects(study: Study, least: int) -> float:
    """The number of subjects who are verified, or have at least this many results."""
    readings, status, _, weights = every_result(study)
    return weights @ ((readings.sum(axis=1) >= least) | (status != MISSING))


def _results_needed(study: Study) -> int:
    return 3 if study.groups == 1 else 2


def has_enough_informative(study: Study) -> bool:
    """Whether enough subjects have a truth or three results, or two where there are several populations."""
    return informative_subjects(study, _results_needed(study)) >= min(_FEWEST_INFORMATIVE, study.subjects / 2)


def require_identified_crowd(study: Study) -> None:
    """Raise `NotIdentifiedError` unless the study `has_enough_informative` subjects.

    A crowd has too many parameters for the rank of its Jacobian to be computed.
    """
    if not has_enough_informative(study):
        needed = _results_needed(study)
        word = "three" if needed == 3 else "two"
        raise NotIdentifiedError(
            f"This model is not identified, or barely: {informative_subjects(study, needed):,.0f} of the subjects have "
            f"{word} results or a truth, so agreement cannot be told from prevalence. Have at least "
            f"{_FEWEST_INFORMATIVE} read {word} times."
        )


def names_of(specification: Specification, model: LatentModel, indices: Array) -> list[str]:
    """The names of the parameters at these `indices`. A distribution is named once, by its most familiar member."""
    best: dict[int, Parameter] = {}
    for index in indices[indices < model.space.size]:
        distribution = model.space.simplex[index] if model.space.bounded[index] else -1 - index
        if distribution not in best or not specification.is_familiar(best[distribution]):
            best[distribution] = model.parameters[index]
    return list(map(specification.name, best.values()))
