"""What is known beforehand of a sensitivity, a specificity or a prevalence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import emdx
from emdx.app.forms.fields import Field, Form, Panel

HEADING = "What is known already"
ACCURACY = ("sensitivity", "specificity")
_NOTHING, _EXACT, _COUNTS, _OPINION = "nothing", "exact", "counts", "opinion"
_KINDS = {
    _NOTHING: "Nothing: estimate it",
    _COUNTS: "Counts from a validation study",
    _OPINION: "An expert's opinion",
    _EXACT: "Its exact value",
}
_SUBJECTS = {"sensitivity": ("positive", "diseased"), "specificity": ("negative", "healthy")}


class Opinion(NamedTuple):
    """An expert's statement, and the shapes of the Beta prior that says the same."""

    statement: str
    shapes: tuple[float, float]


@dataclass(frozen=True)
class Knowledge:
    """The fields for one `measure`. `key` tells its test from the others. A `needed` one cannot be left to the data."""

    measure: str
    key: str = "study"
    needed: bool = False

    def _field(self, part: str, label: str, kind: str, **more: Any) -> Field:
        return Field(f"{part}-{self.measure}-{self.key}", label, when=(self.kind.name, kind), **more)

    @property
    def kind(self) -> Field:
        offered = _KINDS if self.measure in ACCURACY else (_NOTHING, _OPINION)
        choices = {kind: _KINDS[kind] for kind in offered if not (self.needed and kind == _NOTHING)}
        label = f"What is known of the {self.measure}"
        return Field(f"known-{self.measure}-{self.key}", label, "choice", next(iter(choices)), choices=choices)

    @property
    def value(self) -> Field:
        return self._field("value", f"The {self.measure}", _EXACT, help="Its own uncertainty is then ignored.")

    @property
    def counts(self) -> tuple[Field, Field]:
        result, state = _SUBJECTS[self.measure]
        return (
            self._field("right", f"How many tested {result}", _COUNTS),
            self._field("tested", f"Of how many known to be {state}", _COUNTS),
        )

    @property
    def statement(self) -> tuple[Field, ...]:
        sides = {"above": "above", "below": "below"}
        return (
            self._field("mode", "Most likely", _OPINION),
            self._field("sure", "And this sure", _OPINION, default="95%"),
            Field(
                f"side-{self.measure}-{self.key}",
                "That it is",
                "choice",
                "above",
                choices=sides,
                when=(self.kind.name, _OPINION),
            ),
            self._field("limit", "This value", _OPINION),
        )

    def panel(self, test: str | None) -> Panel:
        title = self.measure.capitalize() + ("" if test is None else f" of {test}")
        others = (*self.counts, self.value) if self.measure in ACCURACY else ()
        return Panel(title, (self.kind, *others), opinion=self.statement)

    def validation(self, form: Form) -> tuple[int, int]:
        right, tested = (form.count(field) for field in self.counts)
        if not any(field.name in form.faults for field in self.counts) and not 0 < tested >= right:
            form.refuse(
                self.counts[1].name, "This counts all who were tested, so it cannot be 0, or the smaller number."
            )
        return right, tested


def opinion_in(statement: Sequence[Field], form: Form) -> Opinion | None:
    """The prior that these fields state. If they state none, it is None, and the form has the fault."""
    of_mode, of_sure, of_side, of_limit = statement
    mode, sure = form.proportion(of_mode, ends=True), form.proportion(of_sure)
    side, limit = form.choice(of_side), form.proportion(of_limit)
    if any(field.name in form.faults for field in statement):
        return None
    if mode <= limit if side == "above" else mode >= limit:
        form.refuse(of_limit.name, f"The most likely value, {mode:g}, must itself be {side} this one.")
        return None
    try:
        a, b = emdx.priors.from_mode(mode, confidence=sure, **{side: limit})
    except emdx.DataError as error:
        form.refuse(of_limit.name, str(error))
        return None
    # Rounded, so that the call that is shown can be read, and is the one that is run.
    shapes = float(f"{a:.5g}"), float(f"{b:.5g}")
    return Opinion(f"Most likely {mode:g}, and {100 * sure:g}% sure that it is {side} {limit:g}", shapes)


def arguments_for(by_test: Mapping[str, Sequence[Knowledge]], prevalence: Knowledge, form: Form) -> dict[str, Any]:
    """The arguments `known`, `validation` and `priors`, without those that would say nothing."""
    known: dict[str, list[float | None]] = {}
    validation: dict[str, dict[str, tuple[int, int]]] = {}
    priors: dict[str, tuple[float, float]] = {}
    of_tests = [(test, each) for test, measures in by_test.items() for each in measures]
    for test, each in [*of_tests, ("", prevalence)]:
        kind = form.choice(each.kind)
        if kind == _EXACT:
            known.setdefault(test, [None, None])[ACCURACY.index(each.measure)] = form.proportion(each.value, ends=True)
        elif kind == _COUNTS:
            validation.setdefault(test, {})[each.measure] = each.validation(form)
        elif kind == _OPINION and (opinion := opinion_in(each.statement, form)):
            priors[f"{each.measure}:{test}" if each.measure in ACCURACY else each.measure] = opinion.shapes
    found = {"known": {test: tuple(pair) for test, pair in known.items()}, "validation": validation, "priors": priors}
    return {name: value for name, value in found.items() if value}
