"""Which cells a study of this design could ever observe. Here a design is the set of variables that a row has."""

import numpy as np

from emdx.core.arrays import MISSING, Array
from emdx.models.patterns import Patterns

_MOST_DESIGNS = 64
"""Only this many designs, the commonest, are checked for being the first stage of a larger one."""


def observable_cells(seen: Patterns, sizes: tuple[int, ...], states: int, most: int) -> Patterns:
    """Every possible pattern for each set of variables that some subject has, or a sample of about `most`.

    A pattern that occurs, and was never followed up with further tests or the truth, has no cells for them.
    """
    rng, parts = np.random.default_rng(0), []
    groups = np.unique(seen.group)
    for group in groups:
        rows = np.column_stack([seen.results, seen.status])[seen.group == group]
        cells = _cells(rows, np.array([*sizes, states]), max(most // len(groups), 64), rng)
        parts.append(Patterns(cells[:, :-1], cells[:, -1], np.full(len(cells), group)))
    return Patterns.joined(parts)


def _designs(has: Array) -> tuple[Array, Array, Array]:
    """The distinct designs as masks (designs, variables), each row's design, and their order from the commonest."""
    _, first, design_of, frequency = np.unique(
        _keys(np.packbits(has, axis=1)), return_index=True, return_inverse=True, return_counts=True
    )
    return has[first], design_of, np.argsort(-frequency, kind="stable")


def independent_tests_suffice(seen: Patterns, tests: tuple[int, ...], states: int) -> bool:
    """Whether these tests, if independent given the state, surely identify themselves and each group's prevalence.

    They do when at least 2 ceil(log2(states)) + 1 of them are given together (Allman, Matias and Rhodes, 2009),
    whatever the results.
    """
    enough = 2 * np.ceil(np.log2(states)) + 1
    covered = np.zeros(len(tests), dtype=bool)
    for group in np.unique(seen.group):
        designs, _, order = _designs(seen.results[seen.group == group] != MISSING)
        sizes = designs.sum(axis=1)
        # A design that extends a smaller one may have been kept for subjects with certain results.
        smaller = designs[order[sizes[order] > 0][:_MOST_DESIGNS]]
        shared = designs.astype(np.float32) @ smaller.T
        extends = ((shared == smaller.sum(axis=1)) & (shared < sizes[:, None])).any(axis=1)
        whole = designs[~extends][:, tests]
        if not len(whole := whole[whole.sum(axis=1) >= enough]):
            return False
        covered |= whole.any(axis=0)
    return bool(covered.all())


def _cells(rows: Array, sizes: Array, most: int, rng: np.random.Generator) -> Array:
    """The observable cells (cells, variables) of one group, whose `rows` hold the results and then the status."""
    has = rows != MISSING
    designs, design_of, order = _designs(has)
    common = order[:_MOST_DESIGNS]
    # A sample of the designs must still have every test.
    with_each_test = order[designs[order].argmax(axis=0)]
    sampled = order if len(order) <= most else [*common, *rng.choice(order, most, replace=False), *with_each_test]
    by_design: list[Array] = []
    for index in dict.fromkeys(sampled):
        design = designs[index]
        cells = _every_result(
            design, sizes, max(most // len(designs), 4) if len(designs) > _MOST_DESIGNS else most, rng
        )
        smaller = common[~(designs[common] & ~design).any(axis=1) & (common != index)]
        followed = rows[has[:, design].all(axis=1)] if len(smaller) else rows
        for other in smaller:
            shared = designs[other]
            if shared.any():
                dead_ends = np.setdiff1d(_keys(rows[design_of == other][:, shared]), _keys(followed[:, shared]))
                cells = cells[~np.isin(_keys(cells[:, shared]), dead_ends)]
        by_design += [cells, rows[design_of == index][:4]] if np.log(sizes[design]).sum() > np.log(most) else [cells]
    return np.concatenate(by_design)


def _every_result(design: Array, sizes: Array, most: int, rng: np.random.Generator) -> Array:
    """Every combination of levels of the design's variables, or `most` random ones if there are more than that.

    The array is (cells, variables), with `MISSING` for the variables outside the design.
    """
    design_sizes = sizes[design]
    if np.log(design_sizes).sum() <= np.log(most):
        levels = np.indices(design_sizes.tolist()).reshape(len(design_sizes), int(design_sizes.prod())).T
    else:
        levels = rng.integers(design_sizes, size=(most, len(design_sizes)))
    cells = np.full((len(levels), len(sizes)), MISSING, dtype=np.int8)
    cells[:, design] = levels
    return cells


def _keys(rows: Array) -> Array:
    """Each row as one comparable value."""
    rows = np.ascontiguousarray(rows)
    return rows.view(f"V{rows.shape[1] * rows.itemsize}").ravel()
