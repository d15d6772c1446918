"""Whether the subjects with a truth look like control samples, which were chosen for their state.

In `truth=`, they would count toward the prevalence. The check is ours.
"""

import shlex
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import softmax

from emdx.core.arrays import MISSING, Array
from emdx.data.study import Study
from emdx.engine.compute.blocks import Block
from emdx.errors import FitWarning
from emdx.models.patterns import without_values

_UNLIKE_THE_REST = 4.0
_BEYOND_THEIR_RESULTS = 2.5
_BY_THEIR_RESULTS = 5.0
"""All three are limits on a z statistic."""
_MANY_CASES = 20


def like_controls(
    study: Study, block: Block, weights: Array, log_states: Callable[[Block], Array]
) -> Iterator[FitWarning]:
    """Warn if the verified have another prevalence than the rest, and their results do not explain why.

    Studies often verify the likely cases by preference. So a surplus of the diseased must be beyond what the results
    predict. They seldom prefer the healthy, so that surplus is excused only if verification plainly followed a test.

    `log_states` gives log P(state, row) for a block, and `weights` are the rows' counts.
    """
    status = block["status"]
    verified = weights * (status != MISSING)
    if study.truth is None or study.states != 2 or "selection" in block or not 0 < verified.sum() < weights.sum():
        return
    unverified = {name: column for name, column in block.items() if name != "patterns"}
    unverified["status"] = np.full_like(status, MISSING)
    untested = without_values(unverified) | {"results": np.full_like(block["results"], MISSING)}
    unlike = _surplus(status, verified, _risks(log_states(untested)))
    if abs(unlike) <= _UNLIKE_THE_REST:
        return
    risks = _risks(log_states(unverified))
    if unlike > 0:
        only_cases = not verified @ (status == 0) and verified.sum() >= _MANY_CASES
        unexplained = only_cases or _surplus(status, verified, risks) > _BEYOND_THEIR_RESULTS
    else:
        unexplained = not _follows_a_test(study, block, weights, risks)
    if unexplained:
        name = study.truth.name
        yield FitWarning(
            "like_controls",
            f"The subjects with a truth in {name!r} are diseased far {'more' if unlike > 0 else 'less'} often than the "
            "rest, as control samples would be. They were counted as subjects of the study, which moves its "
            f"prevalence. If they are controls, pass validation={name!r} (--validation {shlex.quote(str(name))}) in "
            "place of the truth.",
        )


def _risks(logs: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.nan_to_num(softmax(logs, axis=0)[1])


def _surplus(status: Array, verified: Array, risks: Array) -> float:
    """The z statistic of the number of diseased among the verified, beyond what these `risks` expect."""
    return float(verified @ ((status == 1) - risks) / np.sqrt(max(verified @ (risks * (1 - risks)), 1e-9)))


def _follows_a_test(study: Study, block: Block, weights: Array, risks: Array) -> bool:
    """Whether being verified goes with some test's result within the states, by Mantel's stratified trend test.

    An unverified subject is shared between the states by their risk.
    """
    verified = block["status"] != MISSING
    diseased = np.where(verified, block["status"], risks)
    for test in range(len(study.tests)):
        results = block["values" if test in study.numbers else "results"][test]
        counts = weights * (block["results"][test] != MISSING) * np.array([1 - diseased, diseased])
        covariance = variance = 0.0
        for in_state in counts[counts.sum(axis=1) > 0]:
            spread = np.cov([verified, results], aweights=in_state, bias=True)
            covariance += in_state.sum() * spread[0, 1]
            variance += in_state.sum() * spread[0, 0] * spread[1, 1]
        if abs(covariance) > _BY_THEIR_RESULTS * np.sqrt(variance) + 1e-9:
            return True
    return False
