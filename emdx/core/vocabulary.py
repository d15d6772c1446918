"""The reader's words for what a program knows by a key.

Summaries, reports, plots and workbooks use these. Data frames, CSV files and JSON keep the keys.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple


class Wording(NamedTuple):
    """A quantity's `name` as it stands inside a sentence.

    Attributes:
        percent: It is a probability, which prose gives as a percentage.
        of_state: The word that joins it to a true state, as in "mean in the diseased".
        of_subject: The word that joins a parameter to its test or group, as in "sensitivity of scan".
    """

    name: str
    percent: bool = False
    of_state: str = "for"
    of_subject: str = "of"


TERMS = {
    "prevalence": Wording("prevalence", percent=True, of_state="of", of_subject="in"),
    "positive_pools": Wording("proportion of positive pools", percent=True),
    "apparent_prevalence": Wording("apparent prevalence", percent=True),
    "sensitivity": Wording("sensitivity", percent=True),
    "specificity": Wording("specificity", percent=True),
    "ppv": Wording("positive predictive value", percent=True),
    "npv": Wording("negative predictive value", percent=True),
    "false_positive_rate": Wording("false-positive rate", percent=True),
    "classification": Wording("probability", percent=True, of_state="in", of_subject="for"),
    "lr_positive": Wording("positive likelihood ratio"),
    "lr_negative": Wording("negative likelihood ratio"),
    "dor": Wording("diagnostic odds ratio"),
    "odds_positive": Wording("odds of disease if positive"),
    "odds_negative": Wording("odds of health if negative"),
    "youden": Wording("Youden's index"),
    "accuracy": Wording("overall accuracy", percent=True),
    "gain_positive": Wording("gain in certainty if positive"),
    "gain_negative": Wording("gain in certainty if negative"),
    "relative_gain_positive": Wording("relative gain if positive"),
    "relative_gain_negative": Wording("relative gain if negative"),
    "risk": Wording("expected loss"),
    "kappa": Wording("kappa"),
    "covariance": Wording("covariance", of_state="in"),
    "correlation": Wording("correlation", of_state="in"),
    "auc": Wording("AUC"),
    "partial_auc": Wording("partial AUC"),
    "vus": Wording("volume under the ROC surface"),
    "mean": Wording("mean", of_state="in"),
    "sd": Wording("standard deviation", of_state="in"),
    "operator_error": Wording("operator's error rate", percent=True),
    "sd_logit_prevalence": Wording("standard deviation of logit prevalence"),
    "sd_logit_sensitivity": Wording("standard deviation of logit sensitivity"),
    "sd_logit_specificity": Wording("standard deviation of logit specificity"),
    "new_study_sensitivity": Wording("sensitivity in a new study", percent=True),
    "new_study_specificity": Wording("specificity in a new study", percent=True),
    "icc": Wording("intraclass correlation"),
    # The rest are only parameters of a Bayesian model.
    "log_sd": Wording("log standard deviation"),
    "operator": Wording("operator's error rate", of_subject="for"),
    "spread": Wording("spread", of_subject="in"),
    "table": Wording("joint table"),
    "verified": Wording("probability of verification"),
}
_PARAMETER = re.compile(r"(standardised )?(\w+)(:?)(.*)", re.S)
_CATEGORY = re.compile(r"(?:\bC\(([^(),]+)\))?\[T\.(.*?)\](?=:|$)", re.S)


def term(key: str) -> Wording:
    """The term for a key. One that is not in `TERMS` is its own name."""
    return TERMS.get(key) or Wording(key.replace("_", " "))


def capitalised(text: str) -> str:
    """The text with a capital first letter, and the rest as it was."""
    return text[:1].upper() + text[1:]


def parameter(key: str) -> str:
    """A Bayesian model's parameter or prior in words: "sensitivity:scan" is "sensitivity of scan"."""
    if not (parts := _PARAMETER.fullmatch(key)):
        return key
    standardised, noun, has_subject, rest = parts.groups("")
    joined = f" {term(noun).of_subject} " if has_subject else ""
    return f"{standardised}{term(noun).name}{joined}{rest}"


def formula_term(name: str) -> str:
    """A column of a formula in words.

    >>> formula_term("C(site)[T.south]:`age at entry`")
    'site = south:age at entry'
    """
    return _CATEGORY.sub(lambda found: f"{found[1] or ''} = {found[2]}", name).replace("`", "")


class Labels(NamedTuple):
    """How one study's rows of results are named.

    Attributes:
        states: Each true state, as it stands after "in": "the diseased", or the user's own label.
        group_column: The one column that the groups come from. It is None if their labels name their columns.
    """

    states: tuple[str, ...] = ("the healthy", "the diseased")
    group_column: Any = None

    @property
    def bare_states(self) -> list[str]:
        """Each true state's name on its own, such as "diseased"."""
        return [state.removeprefix("the ") for state in self.states]

    def measure(self, row: Mapping[str, Any]) -> str:
        """A row's measure with any result and state, such as "mean in the diseased"."""
        of_measure = term(row["measure"])
        words = of_measure.name
        if row["result"] is not None:
            words += f" of result {row['result']}"
        if row["state"] is not None:
            words += f" {of_measure.of_state} {self.states[row['state']]}"
        return words

    def group(self, row: Mapping[str, Any]) -> str | None:
        """A row's group, such as "site = north"; or None for all the subjects."""
        if row["group"] is None:
            return None
        if row["measure"] in ("sd_logit_prevalence", "icc"):
            return f"by {row['group']}"
        alone = self.group_column is None or row["measure"] == "operator_error"
        return str(row["group"]) if alone else f"{self.group_column} = {row['group']}"

    def row(self, row: Mapping[str, Any]) -> str:
        """A row's measure and any group, as the first words of a line: "Sensitivity, site = north"."""
        return ", ".join(filter(None, [capitalised(self.measure(row)), self.group(row)]))


def label_of_test(row: Mapping[str, Any]) -> str | None:
    """The test that a row is about, with the cut-offs of any continuous tests in it."""
    if not isinstance(cutoff := row.get("cutoff"), str):
        return None if row["test"] is None else str(row["test"])
    alone = cutoff.rsplit(" ", 2)[0] == str(row["test"])
    return cutoff if alone else f"{row['test']} ({cutoff})"
