"""An expert's opinion as the outline of its Beta density, for the page to draw."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from emdx.app.forms.fields import Field, Form
from emdx.app.forms.knowledge import opinion_in

WIDTH, HEIGHT = 300, 80
_POINTS = 300


class PriorCurve(NamedTuple):
    """The `points` of an SVG polygon, which are empty if there is no prior yet, and the words under it."""

    points: str
    caption: str


def curve_for(statement: Sequence[Field], answers: Mapping[str, str]) -> PriorCurve:
    form = Form(answers)
    if not all(form.text(field) for field in statement):
        return PriorCurve("", "As in: most likely 0.9, and 95% sure that it is above 0.7.")
    if (opinion := opinion_in(statement, form)) is None:
        return PriorCurve("", next(iter(form.faults.values())))
    from scipy.stats import beta

    a, b = opinion.shapes
    # A narrow prior would fall between evenly spaced points.
    places = sorted([*(step / _POINTS for step in range(_POINTS + 1)), *beta.ppf([0.001, 0.1, 0.5, 0.9, 0.999], a, b)])
    heights = beta.pdf(places, a, b)
    outline = (f"{WIDTH * x:.1f},{HEIGHT * (1 - y):.1f}" for x, y in zip(places, heights / heights.max(), strict=True))
    return PriorCurve(
        f"0,{HEIGHT} {' '.join(outline)} {WIDTH},{HEIGHT}", f"{opinion.statement}. That is Beta({a:g}, {b:g})."
    )
