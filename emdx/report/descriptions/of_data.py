"""The data of a study in words, for the methods text: who was in it, and how its columns were read."""

from collections.abc import Iterator, Mapping

from emdx.core.arguments import as_list
from emdx.core.phrases import counted, listing, quoted
from emdx.core.units import ABOVE, BELOW
from emdx.data.coding.censoring import Limit
from emdx.data.coding.continuous import ContinuousTest
from emdx.data.coding.cuts import Cut
from emdx.data.coding.labels import Coding
from emdx.data.coding.scores import Score
from emdx.data.long.long_results import MANY_TESTS
from emdx.data.spelling import Label
from emdx.data.study import Study
from emdx.report.overview import controls, left_out


def sentences(study: Study) -> list[str]:
    """The methods paragraph's sentences on the data: the subjects, how they were drawn, and how columns were read."""
    return [
        _subjects(study),
        *study.sampling_design.description(study.row_weights > 0),
        *controls(study),
        *_codings(study),
        *_missing(study),
        *_dropped(study),
    ]


def _subjects(study: Study) -> str:
    sentence = f"The study had {study.in_numbers()}"
    if study.grouping:
        sentence += f" in {counted(study.groups, 'group')} by {listing(study.grouping.names)}"
    if study.truth is not None:
        verified = f"and {counted(study.verified, 'pool')}" if study.pooling else f"of whom {study.verified:,}"
        sentence += f", {verified} had the gold standard, {study.truth.name}"
    if len(study.tests) > MANY_TESTS:
        return f"{sentence}. There were {len(study.tests):,} tests or raters."
    if len(study.tests) > 1:
        return f"{sentence}. The tests were {listing(study.names, most=MANY_TESTS)}."
    return f"{sentence}. The test was {study.names[0]!r}." if study.tests else f"{sentence}."


def _codings(study: Study) -> Iterator[str]:
    """Yield the sentences on how the tests and the truth were coded, and on any censored values.

    Tests that were read alike share a sentence, since there may be thousands.
    """
    names_by_clause: dict[str, list[object]] = {}
    for coding in (*study.tests, *as_list(study.truth)):
        if clause := _coding_clause(coding):
            names_by_clause.setdefault(clause, []).append(coding.name)
    yield from (f"In {listing(names, most=4)}, {clause}." for clause, names in names_by_clause.items())
    for test, coding in study.continuous_tests.items():
        yield from _censoring(study.unweighted, test, coding)


def _coding_clause(coding: Coding) -> str:
    """A clause on how a column's values were coded; empty if the user said nothing about that."""
    if isinstance(coding, ContinuousTest):
        low = ["low values pointed to disease"] if coding.low else []
        steps = [f"a titre t meant any value from t up to {coding.units.dilution:g}t"] if coding.units.diluted else []
        return listing([*low, *steps, *_censored_phrases(coding.declared, "was ")])
    if isinstance(coding, Cut):
        placed = (f"{value!r} as {('negative', 'positive')[code]}" for value, code in coding.codes.items())
        return listing([f"a value {coding.labels[1]} counted as positive", *placed])
    if not coding.stated:
        return ""
    if coding.size == 2:
        return f"{coding.labels[0]!r} counted as negative and {coding.labels[1]!r} as positive"
    clause = f"the levels were {quoted(coding.labels[: coding.determinate], most=coding.size)}, from the healthiest"
    if indeterminate := coding.labels[coding.determinate :]:
        clause += f", with {quoted(indeterminate)} as indeterminate"
    return clause


def _censored_phrases(limits: Mapping[Label, Limit], verb: str = "") -> list[str]:
    """A phrase for each value that was named in censored=, such as "'ND' read as <0.5"."""
    return [f"{cell!r} {verb}read as {comparison}{limit:g}" for cell, (comparison, limit) in limits.items()]


def _censoring(study: Study, test: int, coding: ContinuousTest) -> Iterator[str]:
    """A sentence that counts a continuous test's censored values and gives their limits, if it has any."""
    sides = []
    for code in (BELOW, ABOVE):
        limits, subjects = study.distinct(test, code)
        if len(limits):
            # BELOW and ABOVE are on the model's scale, which is reversed if low values point to disease.
            side = "below" if (code == BELOW) != coding.low else "above"
            sides.append(f"{subjects.sum():,.0f} {side} {listing((f'{limit:g}' for limit in limits), 'or', most=4)}")
    if sides:
        yield (
            f"Some values of {coding.name} were censored: {listing(sides)}. Each entered the likelihood as the "
            "probability of lying beyond its limit."
        )


def _missing(study: Study) -> Iterator[str]:
    if isinstance(study.missing, Mapping):
        spellings = [f"{quoted(as_list(values), 'or')} in {name}" for name, values in study.missing.items()]
    else:
        spellings = [repr(value) for value in as_list(study.missing)]
    if spellings:
        yield f"Besides empty cells, {listing(spellings)} counted as missing."


def _dropped(study: Study) -> Iterator[str]:
    if study.dropped:
        yield left_out(study)


def of_score(score: Score) -> str:
    """A score's name, and how its values were ranked if that was not plainly by their size."""
    details = []
    if score.grades is not None:
        details.append(f"graded {' < '.join(map(str, score.grades.labels))}")
    if score.low:
        details.append("low values pointing to disease")
    details += _censored_phrases(score.declared)
    return f"{score.name} ({', '.join(details)})" if details else str(score.name)
