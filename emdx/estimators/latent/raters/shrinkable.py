"""Which studies `shrink=True` can serve, for its refusals and for the warnings that offer it."""

from collections.abc import Iterator

from emdx.control import Control
from emdx.core.phrases import listing
from emdx.data.long.raters import who_read
from emdx.engine.compute.backends import JAX
from emdx.errors import DataError
from emdx.estimators.latent.identifiability import has_enough_informative, require_identified_crowd
from emdx.estimators.latent.problem import LatentProblem
from emdx.estimators.latent.specification import Specification
from emdx.estimators.latent.tabulation import ParameterCovariance

FEWEST_RATERS = 3
MOST_GROUPS = 50
MOST_SHAPES = 2 * 10**7
"""The limit on states times levels times the pairs of a rater and a row, which bounds the memory."""


def _options_in_the_way(specification: Specification, has_formulas: bool, control: Control) -> list[str]:
    study = specification.study
    given = {
        "known=": bool(specification.matrices),
        "validation=": specification.validation is not None,
        "dependence=": bool(specification.dependent),
        "continuous=": bool(study.numbers),
        "pool_size=": study.pooling is not None,
        "a formula": has_formulas,
        "cluster=": study.clusters is not None,
        "survey=": study.survey is not None,
        "backend=": control.backend == JAX,
        "devices=": control.devices is not None,
    }
    return [name for name in given if given[name]]


def _obstacles(specification: Specification, has_formulas: bool, control: Control) -> Iterator[str]:
    """Yield each reason that the raters cannot be shrunk, with its remedy."""
    study = specification.study
    if options := _options_in_the_way(specification, has_formulas, control):
        yield f"shrink=True is for independent raters alone, and rules out {listing(options)}. Leave one of them out."
    if len(study.tests) < FEWEST_RATERS:
        yield f"shrink=True needs at least {FEWEST_RATERS} raters, to estimate how they differ. Leave it out."
    if len({(test.size, test.determinate) for test in study.tests}) > 1:
        yield "shrink=True needs the same possible results for every rater, and these differ. List them in levels=."
    if study.groups > MOST_GROUPS:
        yield f"shrink=True takes up to {MOST_GROUPS} groups, and population= has {study.groups}. Merge some."
    if (most := MOST_SHAPES // (study.states * study.tests[0].size)) < who_read(study)[0].nnz:
        yield f"With these states and levels, shrink=True takes up to {most:,} results. Fit a sample of the raters."


def require_shrinkable(specification: Specification, has_formulas: bool, control: Control) -> None:
    """Refuse a study whose raters cannot be shrunk."""
    for obstacle in _obstacles(specification, has_formulas, control):
        raise DataError(obstacle)
    require_identified_crowd(specification.study)


def offer(problem: LatentProblem, covariance: ParameterCovariance | None) -> str:
    """A sentence, to end a warning, that offers `shrink=True`; or "" if it would be refused."""
    if any(_obstacles(problem.specification, problem.design is not None, problem.control)):
        return ""
    if not has_enough_informative(problem.study) or (covariance is not None and covariance.bread is not None):
        return ""
    return " Fit again with shrink=True (--shrink), which draws each rater's accuracy toward that of the others."
