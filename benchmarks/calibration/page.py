"""The table and the plot of the page "Can I trust the interval?"."""

from collections import Counter
from pathlib import Path
from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.figure import Figure as Page

from calibration.judging import with_verdicts
from calibration.record import of_last_run
from calibration.studies import STUDIES

DOCS = Path(__file__).parents[2] / "docs"
START, END = "<!-- The benchmark writes from here. -->", "<!-- The benchmark writes to here. -->"
_FAILURES = {"blank": "No answer", "refused": "Refused", "stalled": "Search stalled"}
"""The record's columns of the share of studies that had no ordinary interval, and their headings."""


def table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(cells)} |" for cells in [header, ["---"] * len(header), *rows])


def _span(values: pd.Series, form: str) -> str:
    return " to ".join(dict.fromkeys(format(value, form) for value in (values.min(), values.max())))


def _of_family(family: str, settings: int, rows: pd.DataFrame) -> list[str]:
    run = rows.name.nunique()
    if not run:
        return [family, f"0 of {settings}", *[""] * 6]
    shares = rows[~rows.measure.str.contains("lr_|threshold|slope|mean|sd")]
    return [
        family,
        str(run) if run == settings else f"{run} of {settings}",
        _span(rows.studies, ","),
        _span(rows.rate, ".1%"),
        _span(shares.width, ".2f") if shares.width.notna().any() else "",
        *(f"up to {most:.1%}" if (most := rows[column].max()) else "none" for column in _FAILURES),
    ]


def _of_miss(rows: pd.DataFrame) -> list[str]:
    first = rows.iloc[0]
    results = (
        f"{row.measure} {row.rate:.1%}" + (f", {row.wider:+.0%} in width" if pd.notna(row.wider) else "")
        for row in rows.itertuples()
    )
    remedy = f"{first.of_remedy:.1%}" if pd.notna(first.of_remedy) else ""
    return [f"{first.family}: {first['name']}", "; ".join(results), f"{first.warned:.0%}" if remedy else "", remedy]


def _beside_wald(rows: pd.DataFrame) -> list[str]:
    failed = max(rows.blank.max(), rows.refused.max())
    figures = _span(rows.studies, ","), _span(rows.rate, ".1%"), _span(rows.wald, ".1%")
    return [rows["name"].iloc[0], *figures, f"{failed:.1%}" if failed else "none"]


def _provenance(found: pd.DataFrame) -> str:
    last = of_last_run(found)
    if len(last) == len(found):
        return f"They are all from one run, with seed {last.seed.iloc[0]}."
    return (
        f"They are not from one run. Each setting's latest result is shown, and they come from {found.code.nunique()} "
        f"versions of the code. The last run, with seed {last.seed.iloc[0]}, has reached "
        f"{len(last.groupby(['family', 'name']))} settings. Nothing is claimed for a setting with no result."
    )


def results(found: pd.DataFrame) -> str:
    """The text and the tables of a run, which may be unfinished."""
    settings = Counter(study.family for study in STUDIES)
    families = [_of_family(family, count, found[found.family == family]) for family, count in settings.items()]
    by_setting = found.groupby(["family", "name"], sort=False)
    misses = [_of_miss(rows[rows.misses]) for _, rows in by_setting if rows.misses.any()]
    unexcused = (found.misses & ~found.excused).groupby([found.family, found.name]).any().sum()
    run = f"all {len(STUDIES)}" if len(by_setting) == len(STUDIES) else f"{len(by_setting)} of the {len(STUDIES)}"
    parts = [
        f"There are results for {run} settings. Of those, {len(by_setting) - len(misses)} keep to every limit, "
        f"{len(misses) - unexcused} fall short but warn and offer a remedy, and {unexcused} "
        f"{'misses' if unexcused == 1 else 'miss'} a limit.",
        _provenance(found),
        table(
            ["Family", "Settings", "Studies in each", "Coverage, or size", "Median width", *_FAILURES.values()],
            families,
        ),
    ]
    if misses:
        header = [
            "Setting that misses a limit",
            "Coverage, or size",
            "Fits that warned",
            "Least coverage of the remedy",
        ]
        parts.append(table(header, misses))
    if len(beside := found[found.wald.notna()]):
        parts.append('In a meta-analysis, the textbook interval of `interval="logit"` was scored on the same studies.')
        header = ["Setting", "Studies", "The default covers", "Wald's covers", "Fits that failed"]
        parts.append(table(header, [_beside_wald(rows) for _, rows in beside.groupby("name", sort=False)]))
    if found.wider.notna().any():
        parts.append(f"Where the width is checked, it differs from the plain fit's by {_span(found.wider, '+.0%')}.")
    return "\n\n".join(fill(part, 120) if part[0] != "|" else part for part in parts)


def plot(found: pd.DataFrame) -> Page:
    """A test is drawn by how often it does not reject, so that both promises stand at 95%."""
    families = [family for family in dict.fromkeys(study.family for study in STUDIES) if family in set(found.family)]
    page = Page(figsize=(7.5, 1 + 0.27 * len(families)), layout="constrained")
    axes = page.subplots()
    kept = 100 * np.where(found.test, 1 - found.rate, found.rate)
    rows = found.family.map(families.index) + np.random.default_rng(0).uniform(-0.2, 0.2, len(found))
    axes.axvspan(93, 97, color="#eeeeee")
    axes.axvline(95, color="black", linewidth=0.8)
    axes.scatter(kept, rows, s=12, c=np.where(found.misses, "#D55E00", "#0072B2"), linewidths=0, alpha=0.8)
    axes.set(yticks=range(len(families)), yticklabels=families, ylim=(len(families) - 0.5, -0.5))
    axes.set_xlabel("Studies whose interval holds the truth, or whose test does not reject it (%)")
    return page


def write_page(found: pd.DataFrame) -> None:
    found, path = with_verdicts(found), DOCS / "methods" / "trust.md"
    before, rest = path.read_text().split(START)
    path.write_text(f"{before}{START}\n\n{results(found)}\n\n{END}{rest.split(END)[1]}")
    plot(found).savefig(DOCS / "pictures" / "trust.png", dpi=110)
