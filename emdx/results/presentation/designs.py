"""What a summary says of how the subjects were drawn."""

from typing import Any

import numpy as np

from emdx.core.weights import kish_size
from emdx.data.sampling_design import SurveyDesign
from emdx.inference import intervals
from emdx.report import overview, records
from emdx.report.blocks import Block, Paragraph
from emdx.results.analysis import Analysis

_LEADING = 8


def facts(analysis: Analysis) -> dict[str, Any]:
    """A survey design's figures by name, for the summary and for `to_dict`.

    `design_effect` is the variance under the design over that for as many independent subjects, for the first of the
    leading estimates that has a standard error, and is None if none has. Beside a true prevalence it is that of the
    apparent prevalence. `weighting_effect` is the number of subjects over Kish's effective sample size.
    """
    study, survey = analysis.study, analysis.study.survey
    assert survey is not None
    estimate = analysis.apparent or analysis.estimate
    quantities = analysis.catalogue.quantities("prevalence" if analysis.apparent else None, losses=(1, 1))[:_LEADING]
    ours, plain = (
        intervals.delta_method(by_design, quantities)[1][:, 0] for by_design in (estimate, estimate.as_if_independent())
    )
    first = int(np.isfinite(ours / plain).argmax())
    return {
        "weighted_total": survey.scale * study.subjects,
        "clusters": None if survey.clusters is None else int(survey.sizes.sum()),
        "strata": len(survey.sizes),
        "df": survey.df,
        "zero_weights": survey.weightless,
        "design_effect": records.plain(float((ours / plain)[first] ** 2)),
        "design_effect_of": ("apparent " if analysis.apparent else "") + str(quantities[first].key),
        "weighting_effect": float(study.subjects / kish_size(study.counts.sum(), study.squares.sum())),
    }


def who(analysis: Analysis) -> list[Block]:
    """The blocks that describe the subjects by their unweighted counts, with a paragraph on any survey design."""
    if analysis.description.data:
        return [Paragraph(" ".join(analysis.description.data))]
    first, *rest = overview.who(analysis.study.unweighted, analysis.standard)
    if not isinstance(design := analysis.study.sampling_design, SurveyDesign):
        return [first, *rest]
    return [first, overview.design(facts(analysis), design.lonely_strata(), analysis.study.noun), *rest]
