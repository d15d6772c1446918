"""How a study's subjects were drawn: independently, in clusters, or by a survey.

Code that depends on this asks the design, and never which kind it is. The variances that follow from each design are
in `inference/sampling/`.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from emdx.core.arrays import Array
from emdx.core.phrases import counted
from emdx.data.surveyed import Surveyed
from emdx.errors import FitWarning

FEW_CLUSTERS = 30
_FEW_DF = 10


class SamplingDesign:
    """Subjects who were drawn one by one and alike. The other designs say how they differ from this.

    Attributes:
        independent: Whether the subjects are independent and of equal weight, as a likelihood's variances assume.
        weighted: Whether each subject counts by a sampling weight.
        has_likelihood: Whether what a fit maximises is a log-likelihood. A weighted sum of its terms is not.
        estimation: What maximising it is called, in the middle of a sentence.
        objective: What is maximised, at the start of a sentence.
    """

    independent: ClassVar[bool] = True
    weighted: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True
    estimation: ClassVar[str] = "maximum likelihood"
    objective: ClassVar[str] = "Log-likelihood"

    @property
    def weights(self) -> Array | float:
        """Each row's sampling weight, scaled to a mean of 1 over the subjects."""
        return 1.0

    @property
    def clusters(self) -> Array | None:
        """Each row's primary sampling unit; None if that is the subject."""
        return None

    @property
    def df(self) -> float:
        """The degrees of freedom of a design-based variance; infinite if the design sets none."""
        return np.inf

    @property
    def corrected(self) -> bool:
        """Whether variances already have the factor n / (n - 1) for few clusters, as design-based ones do."""
        return bool(np.isfinite(self.df))

    @property
    def variance_clause(self) -> str:
        """How standard errors allow for the design, as a clause to follow their source."""
        return ""

    def description(self, held: Array) -> Iterator[str]:
        """Sentences on the design for the methods text. `held` says which rows have subjects."""
        return iter(())

    def cautions(self) -> Iterator[FitWarning]:
        """A warning if the design has too few units to measure a variance well."""
        return iter(())

    def signature(self) -> dict[str, Hashable]:
        """What the imputations of one study have in common, each under its name in a message."""
        return {"clusters": None, "survey": None}


@dataclass(frozen=True, eq=False)
class ClusterDesign(SamplingDesign):
    """Subjects of equal weight, who may be correlated within clusters. `codes` number each row's cluster from 0."""

    independent = False

    codes: Array

    @property
    def clusters(self) -> Array:
        return self.codes

    @property
    def _count(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def variance_clause(self) -> str:
        return ", summed by cluster"

    def description(self, held: Array) -> Iterator[str]:
        yield f"The subjects came in {counted(self._count, 'cluster')}."

    def cautions(self) -> Iterator[FitWarning]:
        if self._count < FEW_CLUSTERS:
            yield FitWarning(
                "few_clusters",
                f"There are only {self._count} clusters. With fewer than {FEW_CLUSTERS}, standard errors are too "
                "small. The default intervals and tests allow for that; other methods do not.",
            )

    def signature(self) -> dict[str, Hashable]:
        return {"clusters": self._count, "survey": None}


@dataclass(frozen=True, eq=False)
class SurveyDesign(SamplingDesign):
    """A stratified sample of weighted subjects or clusters, taken as drawn with replacement."""

    independent = False
    weighted = True
    has_likelihood = False
    estimation = "survey-weighted pseudo-likelihood"
    objective = "Weighted log-likelihood"

    survey: Surveyed

    @property
    def weights(self) -> Array:
        return self.survey.weights

    @property
    def clusters(self) -> Array | None:
        return self.survey.clusters

    @property
    def df(self) -> int:
        return self.survey.df

    @property
    def _strata(self) -> int:
        return len(self.survey.sizes)

    @property
    def variance_clause(self) -> str:
        drawn = "subjects" if self.clusters is None else "clusters"
        within = " within strata" if self._strata > 1 else ""
        return f", linearised over the survey's design, with {drawn} taken as drawn with replacement{within}"

    def description(self, held: Array) -> Iterator[str]:
        drawn = "one by one" if self.clusters is None else f"in {counted(self.survey.sizes.sum(), 'cluster')}"
        if self._strata > 1:
            drawn += f" within {self._strata:,} strata"
        equal = np.ptp(self.weights[held]) == 0
        weights = "All had the same sampling weight." if equal else "Each counted by their sampling weight."
        yield f"A survey drew the subjects {drawn}, which left {counted(self.df, 'degree')} of freedom. {weights}"
        yield from self.lonely_strata()

    def lonely_strata(self) -> Iterator[str]:
        """Yield the sentence on what the strata with one cluster add to a variance, if there are any."""
        if lonely := int((self.survey.sizes == 1).sum()):
            unit = "subject" if self.clusters is None else "cluster"
            added = (
                f"its squared deviation from the mean of all the {unit}s"
                if self.survey.lonely == "adjust"
                else "nothing, as if it had been certain to be chosen"
            )
            which = "The one stratum" if lonely == 1 else f"Each of the {lonely:,} strata"
            yield f"{which} with a single {unit} added to the variance {added}."

    def cautions(self) -> Iterator[FitWarning]:
        if self.df < _FEW_DF:
            yield FitWarning(
                "few_clusters",
                f"The design has only {counted(self.df, 'degree')} of freedom, so the standard errors are themselves "
                "rough. Intervals allow for that, except for the bootstrap's.",
            )

    def signature(self) -> dict[str, Hashable]:
        clusters = None if self.clusters is None else self.survey.sizes.sum()
        return {"clusters": None, "survey": (clusters, self._strata, np.ptp(self.weights) == 0, *self.lonely_strata())}


def sampling_design(clusters: Array | None, survey: Surveyed | None) -> SamplingDesign:
    """The design of rows that have `cluster=` or `survey=`, which exclude each other, or neither."""
    if survey is not None:
        return SurveyDesign(survey)
    return SamplingDesign() if clusters is None else ClusterDesign(clusters)
