"""Tables of a latent regression by marginal standardisation: each row's own probabilities, averaged over the rows.

Every block also has `groups`, whose length is the number of groups. If accuracy varies with covariates, it has the
columns (..., patterns) of the patterns that are `asked` for. A row's features are its probabilities, placed in the
cells of its own group. A pool's are those of all its individuals.
"""

from typing import Any, NamedTuple

import numpy as np

from emdx.core.arrays import MISSING
from emdx.engine.compute.blocks import Block, Blocks, total
from emdx.engine.compute.namespace import Tensor, flattened, merged, namespace, ndtr, short_sum, stacked
from emdx.engine.information import row_scores
from emdx.engine.model import floored
from emdx.engine.sandwich import products
from emdx.engine.space import Coordinates
from emdx.models import logit, normal
from emdx.models.latent_model import LatentModel
from emdx.models.parts.continuous import Normals
from emdx.models.parts.prevalence_regression import PrevalenceRegression
from emdx.models.patterns import without_values
from emdx.models.pools import SIZE, individuals


class Averages(NamedTuple):
    """Sums over the rows of the features, of their derivatives by the parameters, and of their products."""

    sums: Any
    slopes: Any
    products: Any


def _cells(model: LatentModel, theta: Tensor, block: Block, slopes: bool) -> tuple[Tensor, ...]:
    """Each row's P(state, pattern | covariates) as (..., patterns x states, rows), and if asked its derivatives.

    With no patterns it is just P(state | covariates), whose derivatives are by that part's parameters alone.
    """
    xp = namespace(theta)
    if "asked" not in block:
        prevalence, place = model.find(PrevalenceRegression)
        coefficients = theta[..., place]
        probabilities = prevalence.probabilities(coefficients, block)
        probabilities = individuals(block, probabilities)
        if not slopes:
            return (probabilities,)
        # A table is of individuals, whatever the rows are.
        scores = PrevalenceRegression.scores(
            prevalence, coefficients, block, Coordinates.by_parameter(coefficients.shape[-1])
        )
        return probabilities, probabilities[..., None, :, :] * scores[..., 0, :]

    def of_pattern(place: Tensor) -> tuple[Tensor, ...]:
        unknown = xp.full_like(block["status"], MISSING)
        asked = {name: xp.asarray(column)[..., place, None] for name, column in block["asked"].items()}
        asked["results"] = xp.broadcast_to(asked["results"], block["results"].shape)
        query_rows = without_values(block) | asked | {"status": unknown, "verified": unknown}
        # With no size, a row is one of its pool's individuals.
        query_rows.pop(SIZE, None)
        joint = individuals(block, xp.exp(model.log_joint(theta, query_rows)))
        terms = [joint, *([joint[..., None, :, :] * model.scores_by_parameter(theta, query_rows)] if slopes else [])]
        return tuple(short_sum(model.by_state(term)) for term in terms)

    places = xp.arange(block["asked"]["results"].shape[-1])
    return tuple(merged(xp.moveaxis(term, 0, -3)) for term in stacked(of_pattern, places))


def _in_groups(cells: Tensor, block: Block) -> Tensor:
    """The features: each row's cells in its own group, as (..., patterns x states x groups, rows)."""
    groups = len(block["groups"])
    return cells if groups == 1 else merged(cells[..., None, :] * logit.one_hot(block["group"], groups))


def _sums(cells: Tensor, block: Block, weights: Tensor) -> Tensor:
    """The features' weighted sums over the rows, without forming the array that `_in_groups` does."""
    return flattened(cells @ (weights[..., None, :] * logit.one_hot(block["group"], len(block["groups"]))).mT, 2)


def averages(model: LatentModel, blocks: Blocks, theta: Tensor, slopes: bool) -> Averages:
    """The weighted sums over all the rows, not yet divided by their number. Only `sums` is given unless `slopes`."""
    theta = floored(model, theta)

    def one(block: Block, weights: Tensor) -> Averages:
        cells, *derivatives = _cells(model, theta, block, slopes)
        if not slopes:
            return Averages(_sums(cells, block, weights), None, None)
        jacobian = _sums(derivatives[0], block, weights[..., None, :]).mT
        if "asked" not in block:
            jacobian = jacobian @ np.eye(model.space.size)[model.find(PrevalenceRegression)[1]]
        return Averages(_sums(cells, block, weights), jacobian, products(_in_groups(cells, block), weights))

    return total(one, blocks)


def normals_of(model: LatentModel, test: int) -> tuple[Normals, slice] | None:
    """The part that holds a continuous test in every state, and the place of its parameters; None if there is none."""
    placed = zip(model.parts, model.slices, strict=True)
    return next(((part, place) for part, place in placed if isinstance(part, Normals) and test in part.tests), None)


def on_grid(model: LatentModel, blocks: Blocks, theta: Tensor, test: int) -> Averages:
    """The sums (..., states, queries) of a continuous test's `grid_queries`, and their derivatives by the parameters.

    They are what `averages` gives, in closed form and many times quicker. Each block has the `grid`, and is `asked` for
    the one pattern with no results. With z = (x - mean) / sd and the density f, the derivatives of f by the mean and
    the log sd are f z / sd and f (z^2 - 1). Those of the upper tail are f and f z sd.
    """
    xp, theta, found = namespace(theta), floored(model, theta), normals_of(model, test)
    assert found is not None
    part, place = found

    def one(block: Block, weights: Tensor) -> Averages:
        in_states, by_theta = _cells(model, theta, block, slopes=True)
        subjects = (in_states * weights[..., None, :])[..., None]
        given = part.normal_of(test, theta[..., place], block)
        sd = xp.exp(given.log_sd)[..., None, None]
        z = (block["grid"][:, None] - given.mean[..., None, :]) / sd
        density = xp.exp(normal.log_density(z)) / sd
        weighted = density * z

        def by_query(of_densities: Tensor, of_tails: Tensor, of_total: Tensor) -> Tensor:
            return xp.concatenate([of_total, of_densities, of_tails], axis=-2)

        values = by_query(density, ndtr(-z), xp.ones_like(z[..., :1, :]))
        columns = subjects * given.design.T
        by_mean = weighted @ columns / sd, density @ columns
        by_log_sd = (weighted * z - density) @ subjects, weighted @ subjects * sd
        of_part = by_query(*by_mean, 0 * by_mean[1][..., :1, :]) @ given.places
        of_part += by_query(*by_log_sd, 0 * sd) * given.log_sd_by_theta[..., None, :]
        of_states = values @ xp.moveaxis(by_theta * weights[..., None, None, :], -3, -1)
        return Averages((values @ subjects)[..., 0], of_states + of_part @ np.eye(model.space.size)[place], None)

    return total(one, blocks)


def estimating_functions(model: LatentModel, block: Block, theta: Tensor, kept: Tensor, dropped: Tensor) -> Tensor:
    """Each row's observed-data scores stacked on its features, as (..., coordinates + features, rows)."""
    features = _in_groups(_cells(model, floored(model, theta), block, slopes=False)[0], block)
    return namespace(theta).concatenate([row_scores(model, block, theta, kept, dropped), features], axis=-2)
