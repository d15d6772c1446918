"""A mixture of multivariate t densities, fitted to weighted points by EM (Cappé et al., 2008)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln

from emdx.core.arrays import Array
from emdx.engine.model import posterior

DF = 4
"""Tails this heavy waste some proposals in the bulk, but keep the importance weights even where the fit is poor."""
_SPLIT = 0.7
"""The halves of a split component are this many of its scales either side of its centre."""


@dataclass(frozen=True, eq=False)
class TMixture:
    """Components with these `weights` (k,), `centres` (k, d) and `scales` (k, d, d), and `DF` degrees of freedom."""

    weights: Array
    centres: Array
    scales: Array

    @classmethod
    def independent(cls, centre: Array, scale: Array) -> "TMixture":
        """One component whose coordinates are uncorrelated."""
        return cls(np.ones(1), centre[None], np.diag(scale**2)[None])

    @property
    def dimension(self) -> int:
        return self.centres.shape[1]

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.scales)

    def joined(self, other: "TMixture", proportion: float) -> "TMixture":
        """The mixture of the two, in which the `other` has this `proportion`."""
        weights = np.append((1 - proportion) * self.weights, proportion * other.weights)
        return TMixture(weights, np.vstack([self.centres, other.centres]), np.vstack([self.scales, other.scales]))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Independent points (count, d)."""
        component = rng.choice(len(self.weights), count, p=self.weights)
        points = rng.standard_normal((count, self.dimension)) * np.sqrt(DF / rng.chisquare(DF, (count, 1)))
        for index, (centre, root) in enumerate(zip(self.centres, self._roots, strict=True)):
            chosen = component == index
            points[chosen] = centre + points[chosen] @ root.T
        return points

    def _log_joint(self, columns: Array) -> tuple[Array, Array]:
        """log P(component, point) as (k, points); and 1 + (squared Mahalanobis distance) / DF. A column is a point."""
        size, whitening = self.dimension, np.linalg.inv(self._roots)
        spread = np.empty((len(self.weights), columns.shape[1]))
        for index, centre in enumerate(self.centres):
            whitened = whitening[index] @ (columns - centre[:, None])
            spread[index] = 1 + np.einsum("dn,dn->n", whitened, whitened) / DF
        constant = gammaln((DF + size) / 2) - gammaln(DF / 2) - size / 2 * np.log(DF * np.pi)
        log_determinants = np.log(np.diagonal(self._roots, axis1=1, axis2=2)).sum(axis=1)
        heights = constant + np.log(self.weights) - log_determinants
        return heights[:, None] - (DF + size) / 2 * np.log(spread), spread

    def log_density(self, points: Array) -> Array:
        return posterior(self._log_joint(np.ascontiguousarray(points.T))[0])[0]

    def refitted(self, points: Array, counts: Array, components: int, steps: int) -> "TMixture":
        """The mixture after some `steps` of EM, on points that are each worth their `counts` of independent ones.

        It first splits its heaviest components until it has as many `components` as are asked for.
        """
        columns = np.ascontiguousarray(points.T)
        mixture = self._em_step(columns, counts)
        while len(mixture.weights) < components:
            mixture = mixture._with_heaviest_split()
        for _ in range(steps - 1):
            mixture = mixture._em_step(columns, counts)
        return mixture

    def _em_step(self, columns: Array, counts: Array) -> "TMixture":
        """One step. A component is dropped if it is left with too few points for its scale to have full rank."""
        log_joint, spread = self._log_joint(columns)
        expected = counts * posterior(log_joint)[1]
        kept = expected.sum(axis=1) >= min(self.dimension + 1, expected.sum(axis=1).max())
        sizes = expected[kept].sum(axis=1)
        # A far point counts for less, as the t's hidden precision has it.
        pulls = expected[kept] * (1 + self.dimension / DF) / spread[kept]
        centres = pulls @ columns.T / pulls.sum(axis=1, keepdims=True)
        scatters = np.empty((len(sizes), self.dimension, self.dimension))
        for index, centre in enumerate(centres):
            deviations = (columns - centre[:, None]) * np.sqrt(pulls[index])
            scatters[index] = deviations @ deviations.T
        # A few pseudo-observations of the pooled scale keep a small component from collapsing.
        pooled = scatters.sum(axis=0) / sizes.sum()
        pooled += 1e-9 * np.diag(np.diagonal(self.scales[0]))
        scales = (scatters + self.dimension * pooled) / (sizes[:, None, None] + self.dimension)
        return TMixture(sizes / sizes.sum(), centres, scales)

    def _with_heaviest_split(self) -> "TMixture":
        """The mixture with its heaviest component cut in two across its longest axis."""
        heaviest = int(self.weights.argmax())
        variances, axes = np.linalg.eigh(self.scales[heaviest])
        step = _SPLIT * np.sqrt(variances[-1]) * axes[:, -1]
        order = [*range(len(self.weights)), heaviest]
        weights, centres, scales = self.weights[order], self.centres[order], self.scales[order]
        halves = [heaviest, -1]
        weights[halves] /= 2
        centres[halves] += [step, -step]
        scales[halves] -= np.outer(step, step)
        return TMixture(weights, centres, scales)
