"""Many studies of one design, fitted as one batch by the estimators that users call."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from emdx.arguments import as_list, is_number, whole_number
from emdx.arrays import Array, chunks
from emdx.control import Control
from emdx.errors import DataError, NotIdentifiedError
from emdx.fitting.closed_form import ClosedForm
from emdx.fitting.comparisons import matched
from emdx.inference import intervals
from emdx.inference.catalogue import Catalogue, Test
from emdx.inference.evidence import Evidence
from emdx.inference.measures import Losses
from emdx.inference.quantity import Quantity
from emdx.planning.population import patterns
from emdx.progress import progress


@dataclass(frozen=True, eq=False)
class Simulator:
    """`joint` is P(pattern, state), `rates` the share of each pattern verified, and `reference` P(result | state)."""

    names: tuple[Any, ...]
    joint: Array
    rates: Array
    reference: Array | None
    blocks: tuple[tuple[Any, ...], ...]

    def chances(self, rates: Array | None = None) -> Array:
        """Of each (pattern, outcome), with the unverified last; for a batch of rates, if given."""
        rates = (self.rates if rates is None else rates)[..., None]
        verified = self.joint if self.reference is None else self.joint @ self.reference
        return np.concatenate([verified * rates, verified.sum(axis=1, keepdims=True) * (1 - rates)], axis=-1)

    def table(self, counts: Array) -> pd.DataFrame:
        table = pd.DataFrame(np.repeat(patterns(len(self.names)), 3, axis=0), columns=list(self.names))
        table["disease" if self.reference is None else "reference"] = np.resize([0, 1, np.nan], len(table))
        return table.assign(n=counts.ravel())

    def draw(self, n: int, replicates: int, rng: np.random.Generator) -> Array:
        chances = self.chances()
        drawn = rng.multinomial(whole_number("n", n, 1, 10**12), chances.ravel() / chances.sum(), replicates)
        return drawn.reshape(replicates, *chances.shape)

    def quantities(self, measures: Any, test: Any, losses: Losses) -> list[Quantity]:
        """Of every test, of one, or of the difference of a pair."""
        catalogue = Catalogue(tuple(Test(name, (i,), (2,), (0, 1), 2) for i, name in enumerate(self.names)), 2)
        chosen = [catalogue.find(name) for name in as_list(test)]
        if len(chosen) > 2 or len({own.name for own in chosen}) < len(chosen):
            raise DataError(f"test must be one test, or two different ones to compare. Got {test!r}.")
        sides = [catalogue.quantities(measures, losses, [own]) for own in chosen] or [
            catalogue.quantities(measures, losses)
        ]
        return sides[0] if len(sides) == 1 else matched(sides[0], sides[1], "difference")

    def truth(self, quantities: Sequence[Quantity]) -> Array:
        exact = self._closed_form(np.pad(self.joint, [(0, 0), (0, 1)])[None])
        return intervals.values(quantities, intervals.cells_of(exact, quantities))

    def _closed_form(self, counts: Array) -> ClosedForm:
        return ClosedForm.of(counts.reshape(len(counts), 1, *[2] * len(self.names), 3).astype(float))

    @cached_property
    def _pilot(self) -> Any:
        """The latent model, fitted to an endless study; replicates start from it."""
        from emdx.fitting import search
        from emdx.fitting.latent import specify

        assert self.reference is not None
        table = self.table(np.round(1e9 * self.chances(np.ones(len(self.joint)))))
        options: dict[str, Any] = {"count": "n", "known": {"reference": self.reference}, "dependence": self.blocks}
        return search.without_covariates(specify(table, [*self.names, "reference"], **options)[1], Control())[0]

    def fitted(self, counts: Array) -> Evidence:
        if self.reference is None:
            return self._closed_form(counts)
        in_order = np.zeros((len(counts), counts[0].size))
        in_order[:, self._pilot.specification.study.rows] = counts.reshape(len(counts), -1)
        return self._pilot.refitted(in_order).with_precision("sem")[0]

    def require_identified(self) -> None:
        if (never := (self.rates == 0) & self.joint.any(axis=1)).any():
            raise NotIdentifiedError(
                f"Nobody with the results {patterns(len(self.names))[never.argmax()]} is ever verified, so no study of "
                "this design can be corrected. Give that pattern a rate above 0."
            )

    def variances(self, quantities: Sequence[Quantity], rates: Array) -> Array:
        """For one subject, from the expected information: (quantities, a batch of rates)."""
        errors = intervals.delta_method(self.fitted(1e6 * self.chances(rates)), quantities)[1]
        if np.isnan(errors).any():
            raise DataError(
                f"{quantities[int(np.isnan(errors).any(axis=1).argmax())].key} is at the end of its range in this "
                "design, "
                "where it has no standard error. Assume accuracies a little inside 0 and 1."
            )
        return 1e6 * errors**2

    def run(self, n: int, replicates: int, seed: int, add: float, score: Callable[[Evidence, int], Array]) -> Array:
        """`score(evidence, offset)` is (..., replicates) for the chunk that starts at `offset`."""
        if not is_number(add) or add < 0:
            raise DataError(f"add must be a number that is not negative, such as 0.5, not {add!r}.")
        self.require_identified()
        with progress("Simulating") as report:
            return np.concatenate(list(self._chunks(n, replicates, seed, add, score, report)), axis=-1)

    def _chunks(self, n: int, replicates: int, seed: int, add: float, score: Any, report: Any) -> Iterator[Array]:
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        for part in chunks(whole_number("replicates", replicates, 2, 10**6), max(self.joint.size**2, 2**10)):
            yield score(self.fitted(self.draw(n, part.stop - part.start, rng) + add), part.start)
            report(part.stop / replicates)
