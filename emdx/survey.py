"""How a survey drew its subjects."""

from dataclasses import dataclass
from typing import Any

from emdx.core.arguments import one_of
from emdx.errors import DataError

LONELY = ("refuse", "certainty", "adjust")


@dataclass(frozen=True, kw_only=True)
class Survey:
    """The columns that describe a sample's design, passed as `survey=`. Each is optional.

    Estimates solve the weighted equations. Variances are linearised, with clusters drawn with replacement within
    strata, and intervals use t on clusters minus strata degrees of freedom.

    Attributes:
        weights: How many of the population each subject stands for, on any scale. A subject with 0 counts only
            toward the design, which is how to study a part of the population.
        cluster: The units of the first stage, such as villages. The same label in two strata is two clusters.
        strata: One or more columns, within whose groups the clusters or subjects were drawn.
        lonely: What to do with a stratum that has one cluster, as in R's survey package. With "certainty" it adds no
            variance, and with "adjust" it adds its squared deviation from the mean of all the clusters.

    >>> import emdx
    >>> data = {"scan": [1, 1, 0, 0], "disease": [1, 0, 1, 0], "n": [27, 63, 7, 83], "w": [1 / 0.9, 1 / 0.9, 10, 10]}
    >>> fit = emdx.fit_verification(data, "scan", truth="disease", count="n", survey=emdx.Survey(weights="w"))
    >>> fit.estimates("sensitivity").estimate.round(2).item()
    0.3
    """

    weights: Any = None
    cluster: Any = None
    strata: Any = None
    lonely: str = "refuse"

    def __post_init__(self) -> None:
        one_of("Survey(lonely=)", self.lonely, LONELY)
        for role in ("weights", "cluster", "strata"):
            name = getattr(self, role)
            names = name if role == "strata" and isinstance(name, list | tuple) else [name]
            if any(hasattr(column, "__len__") and not isinstance(column, str) for column in names):
                advice = "Of several stages, name the first" if role == "cluster" else "Put the values in the data"
                raise DataError(f"Survey({role}=) takes the name of a column, not a {type(name).__name__}. {advice}.")


def no_likelihood(purpose: str, remedy: str) -> str:
    return f"{purpose} needs a true likelihood, which the weighted equations of survey= are not. {remedy}"
