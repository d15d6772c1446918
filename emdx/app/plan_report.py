"""The page and the workbook for a planned study, which has no fit to write them."""

import base64
import io
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

import emdx
from emdx.app.calls import Call
from emdx.app.forms import options

_MULTIPLES = (0.5, 0.75, 1, 1.5, 2)
"""The sizes that are plotted, as multiples of the one that is needed."""
_PLOTTED_STUDIES = 500


def made(call: Call, design: emdx.Design, size: Any) -> tuple[str, bytes]:
    """The page and the workbook. `size` is what `Design.sample_size` gave for this call."""
    aim, measure = call.options, options.MEASURE.choices[call.options["measure"]]
    level = 1 - aim.get("alpha", 0.05)
    verified = call.arguments.get("verification", {1: 1, 0: 1})
    sensitivity, specificity = call.arguments["tests"]["test"]
    reached = f"Mean width of the interval for the {measure.lower()}" if "width" in aim else "Power"
    figures = {
        "Subjects needed": int(size),
        f"{reached}, in simulation": size.achieved,
        "Its Monte Carlo standard error": size.std_error,
        "Subjects needed by the large-sample formula": size.expected,
        "Expected prevalence": call.arguments["prevalence"],
        "Expected sensitivity": sensitivity,
        "Expected specificity": specificity,
        "Proportion of positives verified": verified[1],
        "Proportion of negatives verified": verified[0],
        "Confidence level": level,
    }
    templates = Environment(loader=PackageLoader("emdx.app"), autoescape=True, undefined=StrictUndefined)
    page = templates.get_template("plan_report.html").render(
        size=int(size),
        aim=aim,
        measure=measure.lower(),
        level=level,
        figures=figures,
        pictures=_pictures(call, design, int(size), level),
        version=emdx.__version__,
    )
    book = io.BytesIO()
    table = pd.DataFrame({"Quantity": list(figures), "Value": list(figures.values())})
    with pd.ExcelWriter(book, engine="xlsxwriter", engine_kwargs={"options": {"in_memory": True}}) as writer:
        table.to_excel(writer, sheet_name="Sample size", index=False)
        writer.sheets["Sample size"].autofit()
    return page, book.getvalue()


def _pictures(call: Call, design: emdx.Design, size: int, level: float) -> dict[str, str]:
    """The plot of width or power against the number of subjects, as a data URI for each format."""
    aim = call.options
    asked = {"level": level} if "width" in aim else {"kind": "power", "null": aim["null"], "alpha": 1 - level}
    sizes = sorted({max(round(size * multiple), 2) for multiple in _MULTIPLES})
    ax = Figure(figsize=(6.8, 3.6), layout="constrained").subplots()
    figure = design.plot(aim["measure"], sizes, ax=ax, replicates=_PLOTTED_STUDIES, **asked)
    pictures = {}
    for suffix, subtype in (("svg", "svg+xml"), ("png", "png")):
        picture = io.BytesIO()
        figure.savefig(picture, format=suffix, dpi=300)
        pictures[suffix] = f"data:image/{subtype};base64,{base64.b64encode(picture.getvalue()).decode()}"
    return pictures
