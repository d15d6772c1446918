"""A ready study for each question."""

from collections.abc import Mapping
from typing import NamedTuple

import emdx
from emdx.app import entries
from emdx.app.drafts import Draft
from emdx.app.forms.fields import key_for


class Example(NamedTuple):
    """A table of `emdx.datasets` with its columns' `roles`, or else the `credit` of typed counts; and any `answers`."""

    dataset: str = ""
    roles: Mapping[str, str] = {}
    answers: Mapping[str, str] = {}
    credit: str = ""


def _label(column: str, label: str) -> str:
    return f"label-{key_for(key_for(column, 1), label)}"


_EXAMPLES = {
    "table": Example(
        answers={"one-test-0-0": "45", "one-test-0-1": "10", "one-test-1-0": "5", "one-test-1-1": "90"},
        credit="The counts are made up.",
    ),
    "verification": Example("hepatic", {"scan": "test", "disease": "truth"}),
    "latent": Example("communities", {"a": "test", "b": "test", "community": "group"}),
    "prevalence": Example(
        answers={
            "groups-0-1": "62",
            "groups-0-2": "800",
            "right-sensitivity-test": "88",
            "tested-sensitivity-test": "100",
            "right-specificity-test": "294",
            "tested-specificity-test": "300",
        },
        credit="The counts are made up: 62 positives of 800, by a test validated on 100 cases and 300 controls.",
    ),
    "score": Example("marker", {"marker": "high", "disease": "truth"}),
    "readers": Example(
        "readers",
        {"case": "subject", "reader": "reader", "reading": "reading"},
        {_label("reading", "fracture"): "positive", _label("reading", "intact"): "negative"},
    ),
    "meta": Example("ultrasound"),
    "plan": Example(
        answers={
            "plan-prevalence": "10%",
            "plan-sensitivity": "85%",
            "plan-specificity": "80%",
            "plan-positives": "90%",
            "plan-negatives": "20%",
            "plan-width": "0.2",
        },
        credit="The plan is made up.",
    ),
}


def draft_for(question: str) -> Draft:
    """The example, with its data read, and ready to run."""
    example = _EXAMPLES[question]
    draft = Draft(question, answers=dict(example.answers), credit=example.credit)
    draft.answers |= {f"role-{question}-{key_for(name, 1)}": role for name, role in example.roles.items()}
    if example.dataset:
        draft.upload = emdx.File(f"{example.dataset}.csv", content=emdx.datasets.as_csv(example.dataset).encode())
        draft.answers[entries.SOURCE.name], draft.credit = "file", emdx.datasets.citation(example.dataset)
    entries.read_data(draft)
    return draft
