"""A meta-analysis in words."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from emdx.core.phrases import counted, listing
from emdx.data.meta_tables import MetaTables
from emdx.report.overview import Description

_STRUCTURES = {
    "correlated": "were bivariate normal across the studies",
    "independent": "were independent and normal across the studies",
    "fixed": "were taken to be the same in every study",
}


class Fitted(NamedTuple):
    """What was fitted.

    Attributes:
        structure: The one that was used, which may be simpler than was asked for.
        held: The measures whose standard deviation was held at 0, since they are 0 or 1 in every study.
        reference: Its sensitivity and specificity, if it is no gold standard.
        covariates: The formula, if there is one.
        reading: Notes on how the covariates were read.
        nodes: The number of quadrature nodes for each effect.
    """

    structure: str
    held: Sequence[str]
    reference: tuple[float, float] | None
    covariates: Any
    reading: Sequence[str]
    nodes: int


def _studies(count: int) -> str:
    return f"{count:,} {'study' if count == 1 else 'studies'}"


def _data(tables: MetaTables) -> Iterator[str]:
    """Yield the sentences on the tables. The first opens a report."""
    studies, rows, counts = len(tables.study_labels), len(tables.study), tables.counts
    of_tables = f", which gave {counted(rows, 'table')}" if rows > studies else ""
    yield f"The meta-analysis had {_studies(studies)}{of_tables}, with {counted(counts.sum(), 'test result')} in all."
    diseased, healthy = counts[:2].sum(), counts[2:4].sum()
    yield f"By the reference, {diseased:,.0f} were from diseased subjects, and {healthy:,.0f} from healthy ones."
    if partly := int(tables.partly_verified.sum()):
        yield f"The other {counts[4:].sum():,.0f}, in {counted(partly, 'table')}, were not verified."
    if tables.tests:
        by_test = zip(tables.test_labels, tables.studies_by_test, strict=True)
        yield f"The tests were {listing((f'{label} ({_studies(count)})' for label, count in by_test), most=20)}."
    for state, tested in (("diseased", counts[:2].sum(axis=0)), ("healthy", counts[2:4].sum(axis=0))):
        if lacking := int(np.count_nonzero(tested == 0)):
            yield f"In {counted(lacking, 'table')}, nobody was {state}."


def _method(tables: MetaTables, setting: Fitted) -> Iterator[str]:
    yield (
        "The bivariate binomial model (Reitsma et al., 2005; Chu and Cole, 2006) was fitted by maximum likelihood, "
        f"with no continuity correction. The logits of sensitivity and specificity {_STRUCTURES[setting.structure]}."
    )
    if setting.held:
        yield f"The spread of logit {listing(setting.held)} could not be estimated, and was held at 0."
    if tables.tests:
        yield "Each test had its own means, and all had the same variances."
    if setting.covariates is not None:
        yield f"Both logits were linear in {setting.covariates}."
    if setting.reference or len(tables.counts) > 4:
        yield "Each study had a prevalence of its own, and its counts were multinomial."
    if setting.nodes > 1:
        yield (
            "Each study's effects were integrated out by adaptive Gauss-Hermite quadrature (Liu and Pierce, 1994), on "
            f"at least {setting.nodes} nodes for each."
        )
    yield "Standard errors are from the observed information."


def _assumptions(tables: MetaTables, setting: Fitted) -> Iterator[str]:
    if setting.reference:
        yield (
            f"In every study, the reference has a sensitivity of exactly {setting.reference[0]:g} and a specificity of "
            f"exactly {setting.reference[1]:g}, and errs independently of the test."
        )
    else:
        yield "The reference standard makes no errors."
    if len(tables.counts) > 4:
        yield "Within a study, who was verified depends on the test's result alone (missing at random)."
    if setting.structure == "fixed":
        yield "The studies do not differ in accuracy, beyond any terms of the model."
    else:
        yield "The studies are a random sample of the settings of interest, and their logits are normal."
    if len(tables.study) > len(tables.study_labels):
        yield (
            "The tables of one study share its effects, and are otherwise independent, even if they are of the same "
            "subjects."
        )


def description(tables: MetaTables, setting: Fitted) -> Description:
    """The `Description` of a meta-analysis."""
    terms = [
        *(tables.tests.names if tables.tests else ()),
        *([] if setting.covariates is None else [setting.covariates]),
    ]
    notes = ["The estimates are the summary point, which is the accuracy in the median study."] * (setting.nodes > 1)
    provisos = []
    if setting.covariates is not None:
        provisos.append("Unless covariates are stated, the estimates are at their means over the tables.")
    against = "; reference {:g}, {:g}".format(*setting.reference) if setting.reference else ""
    return Description(
        title="Meta-analysis of diagnostic accuracy (bivariate binomial model)",
        model="; ".join(map(str, [f"bivariate model, {setting.structure}", *terms])) + against,
        method=" ".join([*_method(tables, setting), *provisos]),
        assumptions=tuple(_assumptions(tables, setting)),
        notes=(" ".join([*notes, *provisos]), *setting.reading) if notes or provisos else (),
        provisos=tuple(provisos),
        data=tuple(_data(tables)),
    )
