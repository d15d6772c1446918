"""What a summary says of the data, the assumptions and the warnings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from emdx.core.arrays import MISSING, Array
from emdx.core.phrases import counted, listing
from emdx.core.units import ABOVE, BELOW, EXACT
from emdx.core.vocabulary import Labels
from emdx.data.long.long_results import MANY_TESTS
from emdx.data.study import Study
from emdx.errors import where_explained
from emdx.report import grids
from emdx.report.blocks import Block, Caution, Grid, Paragraph

_MOST_TESTS = 12


@dataclass(frozen=True)
class Description:
    """A fit in words: `model` names it in a few, `method` is for a paper, and `notes` say how the fitting went.

    `provisos` are sentences that must go wherever the estimates are quoted. If the data are not one study's subjects,
    `data` has the sentences that describe them.
    """

    title: str
    model: str
    method: str
    assumptions: tuple[str, ...]
    notes: tuple[str, ...] = ()
    provisos: tuple[str, ...] = ()
    data: tuple[str, ...] = ()


def findings(
    description: Description,
    estimates: pd.DataFrame,
    level: float,
    labels: Labels,
    options: Sequence[str],
    leading: Sequence[Block] = (),
) -> list[Block]:
    """The main blocks of a summary: the assumptions, the table of estimates, and the notes on the fitting.

    `options` are sentences on what the estimates are for. Any `leading` blocks go just before the estimates.
    """
    return [
        Paragraph(" ".join(description.assumptions), "Assumed"),
        *([Paragraph(" ".join(options))] if options else []),
        *leading,
        *(grids.results(estimates, level, labels) if len(estimates) else []),
        *map(Paragraph, description.notes),
    ]


def cautions(warnings: Sequence[Mapping[str, str]]) -> list[Block]:
    return [Caution(warning["code"], warning["message"], where_explained(warning["code"])) for warning in warnings]


def _meaning(study: Study, test: int, level: int) -> str:
    """How one level of a test was read, such as "positive" or "censored at 0.5", for the column "read as"."""
    coding = study.tests[test]
    if test in study.numbers:
        if level == EXACT:
            dilution = study.continuous_tests[test].units.dilution
            return "exact" if dilution == 1 else f"up to {dilution:g} times that"
        limits = study.distinct(test, level)[0]
        return "censored at " + " to ".join(dict.fromkeys(f"{limit:g}" for limit in limits[[0, -1]]))
    if level >= coding.determinate:
        return "indeterminate"
    if coding.determinate == 2:
        return ("negative", "positive")[level]
    return study.state_labels[level] if study.states > 2 else ""


def left_out(study: Study) -> str:
    """The sentences on which subjects were dropped, and on what dropping them assumes."""
    assert study.exclusion is not None
    proportion = study.dropped / (study.dropped + study.subjects)
    return (
        f"The analysis leaves out {study.exclusion.in_words(study.noun)}, {proportion:.1%} of all. "
        "The estimates describe the rest, and hold for everyone only if the blanks fell by chance."
    )


def controls(study: Study) -> Iterator[str]:
    """Yield the sentence on the control samples, if there are any."""
    if (samples := study.controls) is None or samples.truth is None:
        return
    by_state = zip(samples.verified_by_state, samples.truth.labels, study.state_names, strict=False)
    numbers = listing(f"{count:,.0f} {state} ({label})" for count, label, state in by_state if count)
    yield (
        f"Besides the subjects, column {samples.truth.name} marked {counted(samples.subjects, 'control sample')}: "
        f"{numbers}. They informed the tests' accuracy, and not the prevalence."
    )


def _truth_in_words(study: Study) -> str:
    """The sentence on which value of the truth is which state."""
    assert study.truth is not None
    name, (healthy, *diseased) = study.truth.name, study.truth.labels[: study.states]
    if study.states == 2:
        return f"In column {name}, {healthy} is healthy, {diseased[0]} is diseased."
    return f"In column {name}, {healthy} is healthy, and the states of disease are {listing(diseased, most=100)}."


def who(study: Study, standard: Array) -> Iterator[Block]:
    """Yield the blocks that describe the data: the subjects, any who were dropped, and each test's counts by result.

    `standard` is each pattern's state by the reference, or MISSING if it was not verified. Over `MANY_TESTS` tests that
    have the same labels are counted together.
    """
    verified = study.counts * (standard != MISSING)
    words = study.in_numbers()
    if study.grouping:
        words += f" in {counted(study.groups, 'group')} by {listing(study.grouping.names)}"
    if study.clusters is not None:
        words += f" in {counted(study.clusters.max() + 1, 'cluster')}"
    words += f", {verified.sum():,.0f} verified ({verified.sum() / study.subjects:.1%})." if verified.any() else "."
    if study.truth is not None:
        words += f" {_truth_in_words(study)}"
    yield Paragraph(" ".join([words, *controls(study), *study.notes]))
    if study.dropped:
        yield Paragraph(left_out(study), "Dropped")
    if not study.tests:
        return
    rows, alike = [], len(study.tests) > MANY_TESTS and len({coding.labels for coding in study.tests}) == 1
    tallies = [study.tally([test], standard) for test in range(len(study.tests))[: None if alike else _MOST_TESTS]]
    for test, tally in enumerate([np.sum(tallies, axis=0)] if alike else tallies):
        name = counted(len(study.tests), "test") if alike else str(study.tests[test].name)
        levels = [EXACT, BELOW, ABOVE] if test in study.numbers else range(study.tests[test].size)
        cells = [
            (
                str(study.tests[test].labels[level]),
                _meaning(study, test, level),
                tally[:, level].sum(),
                tally[:-1, level].sum(),
            )
            for level in levels
            if tally[:, level].any() or test not in study.numbers
        ]
        if not alike and study.counts @ (blank := study.results[:, test] == MISSING):
            cells.append(("(blank)", "not done", study.counts @ blank, verified @ blank))
        rows += [
            [
                name if place == 0 else "",
                *read,
                f"{results:,.0f}",
                f"{checked:,.0f}",
                f"{checked / results:.1%}" if results else "",
            ]
            for place, (*read, results, checked) in enumerate(cells)
        ]
    noun = "Results" if alike or study.readings is not None else f"{study.noun.capitalize()}s"
    columns = 6 if verified.any() else 4
    headers = ["Test", "Result", "Read as", noun, "Verified", "% verified"]
    yield Grid(headers[:columns], [row[:columns] for row in rows], 3)
    if len(study.tests) > _MOST_TESTS and not alike:
        yield Paragraph(f"{counted(len(study.tests) - _MOST_TESTS, 'more test')} not listed.")


def design(facts: Mapping[str, Any], on_lonely_strata: Iterable[str], noun: str) -> Paragraph:
    """The paragraph on a survey's design, from the figures of `emdx.results.presentation.designs.facts`."""
    drawn = f"Single {noun}s" if facts["clusters"] is None else counted(facts["clusters"], "cluster")
    within = f" within {facts['strata']:,} strata" if facts["strata"] > 1 else ""
    total, effect = facts["weighted_total"], facts["design_effect"]
    sentences = [
        f"The weights add up to {total:{',.0f' if 100 <= total < 1e15 else '.3g'}}.",
        f"{drawn} were drawn{within}, which leaves {counted(facts['df'], 'degree')} of freedom.",
        *on_lonely_strata,
        *([] if effect is None else [f"The design effect for {facts['design_effect_of']} is {effect:.2f}."]),
        f"Unequal weights alone would give a design effect of {facts['weighting_effect']:.2f}.",
        f"Counts here are of {noun}s, and estimates take the weights as right.",
    ]
    if facts["zero_weights"]:
        sentences.append(f"Another {facts['zero_weights']:,} with a weight of 0 count only toward the design.")
    return Paragraph(" ".join(sentences), "Survey")
