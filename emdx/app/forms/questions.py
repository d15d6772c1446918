"""The questions that the app answers, and the roles that a column can have in each."""

from collections.abc import Mapping
from typing import NamedTuple


class ColumnRole(NamedTuple):
    """What a column is for. A `needed` role must be given to some column, and a `single` one to at most one."""

    words: str
    needed: bool = False
    single: bool = True


class Question(NamedTuple):
    """A kind of study. `rows` says how its file is laid out. With no `roles` it takes no file, only a few numbers."""

    title: str
    text: str
    rows: str = ""
    roles: Mapping[str, ColumnRole] = {}


_COUNT = {"count": ColumnRole("How many subjects the row stands for")}
_COVARIATES = {
    "number": ColumnRole("A covariate: a number", single=False),
    "category": ColumnRole("A covariate: categories", single=False),
}
_CLUSTER = {"cluster": ColumnRole("A cluster, whose rows are not independent")}
_HERD = {"herd": ColumnRole("A herd or site, as a random effect")}
_SURVEY = {
    "weight": ColumnRole("A survey's sampling weight"),
    "stratum": ColumnRole("A survey's stratum", single=False),
}
_SOME_TRUTH = {"truth": ColumnRole("The gold standard, if any")}
_SUBJECTS = "Give a row for each subject, and a column for each test."

QUESTIONS = {
    "table": Question(
        "I have one 2 x 2 table",
        "Everyone had both the test and the gold standard. How accurate is the test?",
    ),
    "verification": Question(
        "Only some were verified",
        "The gold standard was given to some subjects, perhaps mostly to those who tested positive.",
        f"{_SUBJECTS} Leave the gold standard empty for those who were not verified.",
        {
            "test": ColumnRole("A test's result", needed=True, single=False),
            "truth": ColumnRole("The gold standard", needed=True),
            **_COUNT,
            "group": ColumnRole("A group, with results of its own", single=False),
            **_COVARIATES,
            **_CLUSTER,
            **_SURVEY,
        },
    ),
    "latent": Question(
        "There is no gold standard",
        "Two or more imperfect tests were used on the same subjects. How accurate is each?",
        _SUBJECTS,
        {
            "test": ColumnRole("A test's result", needed=True, single=False),
            **_SOME_TRUTH,
            **_COUNT,
            "group": ColumnRole("A population, with its own prevalence", single=False),
            **_COVARIATES,
            **_HERD,
            **_CLUSTER,
        },
    ),
    "prevalence": Question(
        "What is the true prevalence?",
        "One imperfect test was used in a survey, on single samples or on pools. How many really have the disease?",
        "Give a row for each subject or pool; or a row for each group, with how many were tested and were positive.",
        {
            "test": ColumnRole("The test's result"),
            **_COUNT,
            "positives": ColumnRole("How many were positive"),
            "tested": ColumnRole("How many were tested"),
            "pool": ColumnRole("How many samples were in the pool"),
            "group": ColumnRole("A group, with its own prevalence", single=False),
            **_COVARIATES,
            **_HERD,
            **_CLUSTER,
            **_SURVEY,
        },
    ),
    "score": Question(
        "My test gives a score or a number",
        "What is its ROC curve, and where should its cut-off be? There need not be a gold standard.",
        "Give a row for each subject. Leave the gold standard empty for those who were not verified.",
        {
            "high": ColumnRole("A score: high points to disease", single=False),
            "low": ColumnRole("A score: low points to disease", single=False),
            **_SOME_TRUTH,
            "test": ColumnRole("A binary test, if there is no gold standard", single=False),
            **_COUNT,
            **_COVARIATES,
            **_CLUSTER,
        },
    ),
    "readers": Question(
        "Several readers judged the same cases",
        "How accurate is each reader, with or without a gold standard?",
        "Give a row for each reading, with its case and its reader; or a row for each case and a column for each "
        "reader.",
        {
            "subject": ColumnRole("Which case was read"),
            "reader": ColumnRole("Who read it"),
            "reading": ColumnRole("The reading"),
            "test": ColumnRole("One reader's readings", single=False),
            **_SOME_TRUTH,
            **_COUNT,
        },
    ),
    "meta": Question(
        "I have several studies",
        "Each published a 2 x 2 table. How accurate is the test over all of them?",
        "Give a row for each study, with its four counts.",
        {
            "study": ColumnRole("The study's name"),
            "tp": ColumnRole("True positives", needed=True),
            "fp": ColumnRole("False positives", needed=True),
            "fn": ColumnRole("False negatives", needed=True),
            "tn": ColumnRole("True negatives", needed=True),
            "unverified_positive": ColumnRole("Positives who were not verified"),
            "unverified_negative": ColumnRole("Negatives who were not verified"),
            "which": ColumnRole("Which test the row is of"),
            **_COVARIATES,
        },
    ),
    "plan": Question(
        "I am planning a study",
        "How many subjects do I need, given whom I can verify?",
    ),
}
LISTED = list(QUESTIONS)
"""Those on the first page. The other is reached from the page for one table."""
QUESTIONS["complete"] = QUESTIONS["verification"]._replace(
    title="Everyone had the gold standard", text="How accurate is each test?", rows=_SUBJECTS
)
