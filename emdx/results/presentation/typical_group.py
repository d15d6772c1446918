"""A typical group's estimates, with which the results of a fit with (1 | group) begin."""

from dataclasses import replace
from typing import Any

import pandas as pd

from emdx.errors import withheld
from emdx.inference.quantity import Key
from emdx.report import grids
from emdx.report.blocks import Block
from emdx.report.descriptions import of_groups
from emdx.results import tables
from emdx.results.analysis import Analysis
from emdx.results.options import Options


def _leads(analysis: Analysis, options: Options) -> bool:
    """Whether the results begin with a typical group's estimates.

    They do if the fit has random effects of groups, and none of `typical`, `at` and `Fit.score` has chosen among the
    groups.
    """
    columns = analysis.columns_with_effects
    if not columns or options.typical or analysis.catalogue.score is not None:
        return False
    return not any(name in setting for setting, _ in tables.settings(analysis, options.at) for name in columns)


def leads_accuracy(analysis: Analysis, options: Options) -> bool:
    """Whether the results begin with a typical group whose accuracy is not the pooled one."""
    return "accuracy" in analysis.formulas_with_effects and _leads(analysis, options)


def estimates(analysis: Analysis, measures: Any, options: Options, pooled: pd.DataFrame) -> pd.DataFrame | None:
    """The rows of a typical group's estimates that differ from the `pooled` ones.

    It returns None if no row differs, or if the results do not begin with a typical group.
    """
    if not _leads(analysis, options):
        return None
    if "accuracy" not in analysis.formulas_with_effects:
        quantities = options.quantities(analysis.typical(), measures) if options.prevalence is None else []
        if not (measures := [quantity.key.measure for quantity in quantities if not quantity.intrinsic]):
            return None
    settings = pooled.columns[: pooled.columns.get_loc("measure")]
    with withheld():
        table = tables.estimates(analysis, measures, replace(options, typical=True))
    compared = [*settings, *Key._fields, "estimate", "lower", "upper"]
    unmoved = set(_rows(pooled[compared]))
    table = table[[row not in unmoved for row in _rows(table[compared])]].reset_index(drop=True)
    return table if len(table) else None


def _rows(table: pd.DataFrame) -> list[tuple[Any, ...]]:
    return list(table.round(9).itertuples(index=False, name=None))


def leading(analysis: Analysis, typical: pd.DataFrame | None, level: float) -> list[Block]:
    """The blocks that go before the pooled estimates: a typical group's section, then the pooled ones' heading."""
    if typical is None:
        return []
    of_typical, of_pooled = of_groups.typical_and_pooled(analysis.columns_with_effects, analysis.formulas_with_effects)
    return [*of_typical, *grids.results(typical, level, analysis.labels), *of_pooled]
