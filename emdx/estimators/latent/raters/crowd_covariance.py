"""The covariance of thousands of raters' probabilities, from an information matrix that is never laid out whole.

The prevalences' covariance, with each other and with every rater, is exact: conjugate gradients need only the matrix's
products. Given the prevalences, the raters' own is exact within a block, and taken as 0 between blocks. Up to
`MAX_EXACT` coordinates make one block.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from emdx.core.arrays import Array
from emdx.data.long import raters
from emdx.data.study import Study
from emdx.engine.compute.blocks import Block
from emdx.engine.compute.threads import in_threads
from emdx.engine.matrices import inverse_root, square_root
from emdx.engine.model import floored, posterior
from emdx.engine.space import Coordinates
from emdx.estimators.latent.raters.shrinkage import Shrinkage
from emdx.models.latent_model import LatentModel
from emdx.models.parts.base import LogLinear
from emdx.models.parts.independent import IndependentTests

MAX_EXACT = 5_000
"""The most free coordinates of raters for which their information is inverted as one block."""
_MOST_IN_A_BLOCK = 1_000
"""Beyond `MAX_EXACT`, the most coordinates in one block."""
_MOST_NUMBERS = 2 * 10**7
"""Beyond `MAX_EXACT`, roughly the most entries in all the blocks together, which bounds the memory."""
_RIDGES = (1e-7, 1e-3, 1e-1)
"""What is added to the information's diagonal, in turn, until it is positive definite.

A direction with no information then gets a standard error far above 1, by which it is known, and spoils no other.
"""
_CHOLESKY_BEYOND = 100
"""A crowd can have hundreds of blocks, so the quicker factor pays at a smaller size than for one matrix."""
_CLOSE = 0.1
"""Two raters are linked if their count in `raters.neighbours` is over this fraction of the lesser one's readings."""


def is_exact(study: Study) -> bool:
    """Whether the raters' free coordinates are few enough to make one block, so that no covariance is taken as 0."""
    return len(study.tests) * study.states * (study.tests[0].size - 1) <= MAX_EXACT


@dataclass(frozen=True, eq=False)
class CrowdCovariance:
    """The inverse of the observed information at a maximum `theta` (parameters,), with probabilities of 0 held fixed.

    The `block` has all the study's rows, with these `weights`. A factor of a covariance is a matrix F such that the
    covariance is F F'.

    With `shrinkage`, the raters' prior adds to the information, and what they share comes from the hyperparameters.
    """

    study: Study
    model: LatentModel
    theta: Array
    block: Block
    weights: Array
    shrinkage: Shrinkage | None = None

    @cached_property
    def _free(self) -> Coordinates:
        return self.model.space.coordinates(self.theta[None])

    @cached_property
    def _moving(self) -> Array:
        """A mask of the free coordinates that are not held at 0."""
        return self.theta[self._free.kept[0]] > 0

    @cached_property
    def basis(self) -> Any:
        """The sparse Jacobian d theta / d coordinates (parameters, coordinates), with zeros for those that are held."""
        from scipy.sparse import csr_array

        moving = np.flatnonzero(self._moving)
        places = np.concatenate([self._free.kept[0, moving], self._free.dropped[0, moving]]), np.tile(moving, 2)
        return csr_array((np.repeat([1.0, -1.0], len(moving)), places), (len(self.theta), len(self._moving)))

    @cached_property
    def _log_basis(self) -> Any:
        """The sparse Jacobian d log(theta) / d coordinates: `basis`, with each row divided by its parameter."""
        return self.basis.multiply(1 / np.maximum(self.theta, 1e-100)[:, None]).tocsr()

    @cached_property
    def _responsibilities(self) -> Array:
        """Each row's posterior probability of each state, as (states, rows)."""
        return posterior(self.model.log_joint(floored(self.model, self.theta), self.block))[1]

    def _sufficient_statistics(self, by_row: Array) -> Array:
        """The count for each parameter, where each row's weight in each state is multiplied by `by_row`."""
        return np.concatenate(self.model.statistics(self.theta, self.block, self.weights * by_row))

    @cached_property
    def _complete_information(self) -> Any:
        """The sparse complete-data information J' diag(n) J, where J is `_log_basis` and n the expected counts."""
        counts = self._sufficient_statistics(self._responsibilities)
        if self.shrinkage:
            counts[self._parameters_of_raters] += self.shrinkage.shapes
        return (self._log_basis.T @ self._log_basis.multiply(counts[:, None])).tocsr()

    def _information_times(self, direction: Array) -> Array:
        """The observed information times a `direction` in the coordinates.

        By Louis's identity, that information is the complete-data one less the posterior variance of the score.
        """
        split = self.model.split(self._log_basis @ direction)
        scores = sum(
            part.summed(places, self.block)[..., 0, :] for part, places in split if isinstance(part, LogLinear)
        )
        deviations = self._responsibilities * (scores - (self._responsibilities * scores).sum(axis=0))
        return self._complete_information @ direction - self._log_basis.T @ self._sufficient_statistics(deviations)

    @cached_property
    def of_raters(self) -> Array:
        """The indices of each rater's free coordinates, as (raters, coordinates of one rater)."""
        raters, place = self.model.find(IndependentTests)
        coordinates = np.flatnonzero((self._free.kept[0] >= place.start) & (self._free.kept[0] < place.stop))
        return raters.by_test(coordinates).reshape(len(self.study.tests), -1)

    @cached_property
    def _parameters_of_raters(self) -> Array:
        """The indices in `theta` of the raters' probabilities, as (raters, states, levels)."""
        raters, place = self.model.find(IndependentTests)
        return raters.by_test(np.arange(place.start, place.stop))

    @cached_property
    def shared(self) -> Array:
        """The coordinates of the prevalences, and of the groups' proportions."""
        return np.setdiff1d(np.arange(len(self._moving)), self.of_raters)

    def _teams(self) -> Iterator[Array]:
        """Yield the indices of the raters in each block. Those who often read the same subjects stay together.

        Connected sets of linked raters are packed into blocks in turn, and a set that is too large for one is split.
        """
        from scipy.sparse.csgraph import connected_components

        if is_exact(self.study):
            yield np.arange(len(self.of_raters))
            return
        links = raters.neighbours(raters.who_read(self.study)[0]).tocoo()
        links.data *= links.data > _CLOSE * np.minimum(self.study.tested[links.row], self.study.tested[links.col])
        links.eliminate_zeros()
        teams = connected_components(links, directed=False)[1]
        order = np.argsort(teams, kind="stable")
        most = max(min(_MOST_IN_A_BLOCK, _MOST_NUMBERS // self.of_raters.size) // self.of_raters.shape[1], 1)
        ends, start = np.cumsum(np.bincount(teams)), 0
        while start < len(order):
            end = ends[(ends > start) & (ends <= start + most)].max(initial=0) or start + most
            yield order[start:end]
            start = end

    def _block_information(self, team: Array, readings: Any) -> Array:
        """The dense block of the observed information for a `team` of raters, by Louis's identity.

        `readings` is the sparse matrix (rows, the team's levels) of their results.
        """
        states, coordinates = self.model.states, self.of_raters[team].ravel()
        parameters = self._parameters_of_raters[team]
        by_state = [self._log_basis[parameters[:, state].ravel()][:, coordinates] for state in range(states)]
        # The variance of a score is that of its differences from state 0.
        contrasts = [in_state - by_state[0] for in_state in by_state]
        information, transposed = self._complete_information[coordinates][:, coordinates].toarray(), readings.T.tocsr()
        for first in range(1, states):
            for second in range(1, first + 1):
                others = (
                    self._responsibilities[np.arange(states) != first].sum(axis=0)
                    if first == second
                    else -self._responsibilities[second]
                )
                covariances = self.weights * self._responsibilities[first] * others
                weighted = readings.multiply(np.where(np.abs(covariances) > 1e-18, covariances, 0)[:, None]).tocsr()
                weighted.eliminate_zeros()
                lost = contrasts[first].T @ (contrasts[second].T @ (transposed @ weighted).toarray()).T
                information -= lost if first == second else lost + lost.T
        return information

    @cached_property
    def blocks(self) -> list[tuple[Array, Array, float]]:
        """For each block of raters: its coordinates, a factor of their covariance given the `shared`, and its ridge."""
        teams, size = list(self._teams()), self.study.tests[0].size
        readings = self.block["readings"] if len(teams) == 1 else self.block["readings"].tocsc()

        def factored(team: Array) -> tuple[Array, Array, float]:
            levels, coordinates = (size * team[:, None] + np.arange(size)).ravel(), self.of_raters[team].ravel()
            information = self._block_information(team, readings if len(teams) == 1 else readings[:, levels].tocsr())
            return coordinates, *_ridged_factor(information, self._moving[coordinates])

        # The first fills the cached properties that the threads then share.
        return [factored(teams[0]), *in_threads(factored, teams[1:])]

    @cached_property
    def with_shared(self) -> Array:
        """A factor (coordinates, shared ones) of what the uncertainty of the prevalences adds to the covariance.

        Split the information into A for the `shared` coordinates, D for the raters', and B between them. This term of
        its inverse is R S^-1 R', where R stacks the identity on -D^-1 B, and S = A - B' D^-1 B is the Schur complement.
        With several blocks, D^-1 B comes from conjugate gradients, preconditioned by the blocks.
        """
        from scipy.sparse.linalg import LinearOperator, cg

        if self.shrinkage:
            return self.shrinkage.factor[self._free.kept[0]]
        size = len(self._moving)
        ridges = np.zeros(size)
        for coordinates, _, ridge in self.blocks:
            ridges[coordinates] = ridge
        moving = self._moving & (ridges > 0)

        def by_blocks(vector: Array) -> Array:
            solved = np.zeros(size)
            for coordinates, covariance_factor, _ in self.blocks:
                solved[coordinates] = covariance_factor @ (vector[coordinates] @ covariance_factor)
            return solved

        within = LinearOperator(
            (size, size),
            lambda direction: moving * (self._information_times(direction) + ridges * direction),
            dtype=float,
        )
        responses = np.zeros((len(self.shared), size))
        responses[np.arange(len(self.shared)), self.shared] = self._moving[self.shared]
        products = np.array([self._information_times(unit) for unit in responses])
        finite = all(np.isfinite(covariance_factor[0, 0]) for _, covariance_factor, _ in self.blocks)

        def solved(product: Array) -> Array:
            preconditioner = LinearOperator((size, size), by_blocks, dtype=float)
            solution, failed = cg(within, product, rtol=1e-6, maxiter=500, M=preconditioner)
            return np.full(size, np.nan) if failed else solution

        responses -= in_threads(solved if len(self.blocks) > 1 and finite else by_blocks, products * moving)
        left = products @ responses.T
        return responses.T @ _ridged_factor((left + left.T) / 2, self._moving[self.shared])[0]

    def factor_of(self, places: Array) -> Array:
        """A factor (parameters, k) of the covariance of the parameters at these `places` in `theta`."""
        basis = self.basis[places]
        parts = [
            in_block @ covariance_factor
            for coordinates, covariance_factor, _ in self.blocks
            if (in_block := basis[:, coordinates]).nnz
        ]
        return np.hstack([basis @ self.with_shared, *parts])

    @cached_property
    def factors_by_rater(self) -> Array:
        """For each rater, a square factor of the covariance of the `shared` coordinates and then that rater's own."""
        count, per_rater = self.of_raters.shape
        factors = np.zeros((len(self._moving), per_rater))
        for coordinates, covariance_factor, _ in self.blocks:
            rows = covariance_factor.reshape(-1, per_rater, covariance_factor.shape[1])
            factors[coordinates] = np.where(
                np.isfinite(covariance_factor[0, 0]), square_root(rows @ rows.mT), np.nan
            ).reshape(-1, per_rater)
        places = np.hstack([np.tile(self.shared, (count, 1)), self.of_raters])
        return np.concatenate([self.with_shared[places], factors[places]], axis=-1)


def _ridged_factor(information: Array, moving: Array) -> tuple[Array, float]:
    """A factor of the inverse of `information`, and the first of `_RIDGES` that made it positive definite.

    Coordinates that are not `moving` get rows of 0. The factor is NaN if no ridge is enough. The diagonal of
    `information` is overwritten.
    """
    diagonal = information.diagonal().copy()
    for ridge in _RIDGES:
        np.fill_diagonal(information, np.where(moving, diagonal + ridge, 1))
        if np.isfinite((covariance_factor := inverse_root(information, _CHOLESKY_BEYOND))[0, 0]):
            break
    return covariance_factor * moving[:, None], ridge
