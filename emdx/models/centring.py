"""A scale for the groups' sampled effects that suits both small and large groups: partial non-centring.

A group's predictor is its base, from the coefficients, plus sd z. In a small group z is nearly independent of the rest.
In a large one the data pin the sum, which leaves a thin curved ridge that NUTS must crawl along.

If the group's likelihood were normal in its predictor, with mean m and precision h, then given the rest z would be
normal, with variance s^2 = 1 / (1 + sd^2 h) and mean s^2 sd h (m - base). So the sampler moves z standardised by those
(Papaspiliopoulos et al., 2007). That is the non-centred form at h = 0, and tends to the centred one. Any m and h give
the same posterior.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from emdx.engine.compute.blocks import Block, Blocks
from emdx.engine.compute.namespace import Tensor, flattened, namespace, split_last, sum_by
from emdx.models import posterior
from emdx.models.parts.formula_priors import Formula
from emdx.models.posterior import Posterior, Prior


class Term(NamedTuple):
    """A term such as (1 | herd) in one part's `formula`, whose unknowns are at `of_formula` among the posterior's.

    Its groups' codes are in a block's `column`. Its standard deviations are at `spreads`, and its effects at `effects`.
    """

    formula: Formula
    of_formula: slice
    column: str
    spreads: slice
    effects: slice


class Overlap(NamedTuple):
    """Each pair of a `group` and an `other` of an earlier term, with the `share` of the first's subjects in both."""

    group: Any
    other: Any
    share: Any


class Centring(NamedTuple):
    """What places one term's effects. The `precision` h and the `mean` m are (kinds of effect, groups).

    `design` is the mean of the formula's design in each group. `overlaps` has one for each earlier term of the formula.
    """

    precision: Any
    mean: Any
    design: Any
    overlaps: list[Overlap]


def terms_of(model: Posterior) -> Iterator[Term]:
    """Yield the terms whose effects are sampled, those of each formula from the fewest groups to the most."""
    for component, place in zip(model.components, model.slices, strict=True):
        if isinstance(formula := component.parameterisation, Formula):
            placed = zip(formula.groups, formula.effect_places(place.start), strict=True)
            for (column, size), places in sorted(placed, key=lambda term: term[0].size):
                yield from [Term(formula, place, column, *places)] if size else []


def uncentred(
    model: Posterior, point: Tensor, shared: Block, centrings: list[Centring]
) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The posterior's own point at one of the sampler's, the log-Jacobian, and each term's groups' predictors."""
    xp, values, log_jacobian = namespace(point), model.values(point), 0 * point[..., 0]
    effects: dict[int, list[Tensor]] = {}
    predictors = []
    for term, (precision, mean, design, overlaps) in zip(terms_of(model), centrings, strict=True):
        earlier = effects.setdefault(term.of_formula.start, [])
        base = term.formula.bases(values[..., term.of_formula], shared, design)
        for (group, other, share), of_others in zip(overlaps, earlier, strict=True):
            base = base + sum_by(share * of_others[..., other], group, precision.shape[-1])
        sd = values[..., term.spreads, None]
        variance = 1 / (1 + sd**2 * precision)
        standardised = split_last(point[..., term.effects], *precision.shape)
        standard = variance * sd * precision * (mean - base) + xp.sqrt(variance) * standardised
        before, after = point[..., : term.effects.start], point[..., term.effects.stop :]
        point = xp.concatenate([before, flattened(standard, 2), after], axis=-1)
        log_jacobian = log_jacobian + xp.log(variance).sum(axis=(-2, -1)) / 2
        earlier.append(sd * standard)
        predictors.append(base + sd * standard)
    return point, log_jacobian, predictors


def log_density(model: Posterior, point: Tensor, data: tuple[Blocks, Prior, list[Centring]]) -> Tensor:
    """`posterior.log_density` on the sampler's scale, which is its own if no effect is sampled."""
    blocks, prior, centrings = data
    if not centrings:
        return posterior.log_density(model, point, (blocks, prior))
    own, log_jacobian, _ = uncentred(model, point, blocks.shared, centrings)
    return posterior.log_density(model, own, (blocks, prior)) + log_jacobian
