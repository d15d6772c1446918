"""For each question, the sections of its form, and the call that the answers make."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import emdx
from emdx.app.calls import Call, Step
from emdx.app.forms import knowledge, labels, options, typed_counts
from emdx.app.forms.columns import COUNTS_OF_A_STUDY, ROLES, Columns
from emdx.app.forms.fields import Field, Form, Panel, Section
from emdx.app.forms.knowledge import ACCURACY, Knowledge

_WITH_RATIOS = ["prevalence", *ACCURACY, "ppv", "npv", "lr_positive", "lr_negative", "dor"]


def _given(**arguments: Any) -> dict[str, Any]:
    """The arguments that say something."""
    return {name: value for name, value in arguments.items() if value not in (None, False, [], {})}


@dataclass(frozen=True)
class Questionnaire(ABC):
    """One question's form, for the `columns` of the `data`.

    Attributes:
        usual: The options that are shown.
        rare: Those that are folded away.
    """

    form: Form
    columns: Columns
    data: emdx.File | None

    usual: ClassVar[tuple[Field, ...]] = ()
    rare: ClassVar[tuple[Field, ...]] = ()

    @abstractmethod
    def call(self) -> Call:
        """The call that the answers make. It must not be run if that leaves the form with faults."""

    def sections(self) -> list[Section]:
        every = [
            labels.section(self.columns),
            *self._own_sections(),
            Section("Options", (Panel("", self.usual),)),
            Section(options.MORE, (Panel("", (options.LEVEL, *self._rare())),), folded=True),
        ]
        return [section for section in every if section.fields]

    def _own_sections(self) -> Iterator[Section]:
        yield from ()

    def _rare(self) -> tuple[Field, ...]:
        return self.rare

    def _offered(self, field: Field) -> Field | None:
        """This form's field of that name, which may have a default of its own."""
        return next((each for each in (*self.usual, *self._rare()) if each.name == field.name), None)

    def _ticked(self, field: Field) -> bool:
        return (offered := self._offered(field)) is not None and self.form.ticked(offered)

    def _options(self) -> dict[str, Any]:
        """The options of `Fit.estimates`."""
        level = self.form.proportion(options.LEVEL)
        if level < 0.5:
            self.form.refuse(options.LEVEL.name, "A confidence level is usually 95%, which goes with a test at 5%.")
        elsewhere = self._offered(options.AT_PREVALENCE) and self.form.text(options.AT_PREVALENCE)
        return _given(
            measures=_WITH_RATIOS if self._ticked(options.RATIOS) else None,
            level=None if level == 0.95 else level,
            prevalence=self.form.proportion(options.AT_PREVALENCE) if elsewhere else None,
        )

    def _reading(self) -> dict[str, Any]:
        """The arguments that say how the subjects are read, and how they were sampled."""
        columns = self.columns
        sampling = {"cluster": columns.name("cluster")}
        if columns.having("weight", "stratum"):
            lonely = "adjust" if self._ticked(options.LONELY) else None
            design = _given(weights=columns.name("weight"), strata=columns.names("stratum"), lonely=lonely, **sampling)
            sampling = {"survey": emdx.Survey(**design)}  # type: ignore[dict-item]
        return _given(
            truth=columns.name("truth"),
            count=columns.name("count"),
            **sampling,
            **labels.arguments_for(columns, self.form, self._ticked(options.ERROR_CELLS)),
            incomplete="drop" if self._ticked(options.DROP) else None,
        )

    def _call(self, function: str, arguments: dict[str, Any], several: bool, **tables: Step) -> Call:
        """The call, with the further tables that were ticked. There are `several` tests if they can be compared."""
        chosen = self._options()
        of_tests = chosen | _given(measures=chosen.get("measures", [])[1:])
        if several and self._ticked(options.COMPARE):
            tables["comparisons"] = Step("compare", {"pairs": "all", **of_tests})
        if self._ticked(options.BOUNDS):
            tables["bounds"] = Step("bounds", _given(measures=chosen.get("measures")))
        if self._ticked(options.CHECK):
            tables["goodness_of_fit"] = Step("goodness_of_fit")
            tables |= {"residual_correlations": Step("residual_correlations")} if several else {}
        return Call(function, {"data": self.data, **arguments}, chosen, tables)

    def _refuse(self, message: str, *roles: str) -> None:
        """Refuse any columns that have these roles."""
        for column in self.columns.having(*roles):
            self.form.refuse(column.field.name, message)

    def _bayesian(self, arguments: dict[str, Any]) -> bool:
        if "priors" in arguments:
            message = "An expert's opinion makes this a Bayesian fit, which has no such role."
            self._refuse(f"{message} Make it a random effect, or give no opinion.", "cluster")
            self._refuse(f"{message} Give validation counts or exact values instead.", "weight", "stratum", "tested")
        return "priors" in arguments


_OF_FILES = (options.DROP, options.ERROR_CELLS)
_TICKED_COMPARE = replace(options.COMPARE, default="yes")


class OneTable(Questionnaire):
    usual = (options.AT_PREVALENCE,)

    def call(self) -> Call:
        return Call("two_by_two", typed_counts.two_by_two(self.form), {"measures": _WITH_RATIOS, **self._options()})


class SomeVerified(Questionnaire):
    usual = (options.AT_PREVALENCE, options.RATIOS)

    def _rare(self) -> tuple[Field, ...]:
        adjusted = (options.METHOD,) if self.columns.having("number", "category") else (options.PARTIAL,)
        compared = (_TICKED_COMPARE,) if len(self.columns.having("test")) > 1 else ()
        lonely = (options.LONELY,) if self.columns.having("stratum") else ()
        return (*adjusted, *compared, options.BOUNDS, *lonely, *_OF_FILES)

    def call(self) -> Call:
        tests, covariates = self.columns.names("test"), self.columns.formula(self.form)
        method = self.form.choice(options.METHOD) if covariates else "ml"
        model = _given(
            strata=self.columns.names("group"),
            covariates=covariates,
            method=None if method == "ml" else method,
            partial=self._ticked(options.PARTIAL),
        )
        return self._call("fit_verification", {"tests": tests, **self._reading(), **model}, len(tests) > 1)


class NoGoldStandard(Questionnaire):
    rare = (options.RATIOS, options.COMPARE, options.CHECK, *_OF_FILES)

    def _knowledge(self) -> dict[str, list[Knowledge]]:
        return {
            test.name: [Knowledge(measure, test.key) for measure in ACCURACY] for test in self.columns.having("test")
        }

    def _dependent(self) -> dict[str, Field]:
        return {test.name: Field(f"dependent-{test.key}", test.name, "tick") for test in self.columns.having("test")}

    def _own_sections(self) -> Iterator[Section]:
        if not (by_test := self._knowledge()):
            return
        panels = [each.panel(test) for test in by_test for each in by_test[test]]
        text = (
            "Three tests, or two tests in two populations, need nothing here. With fewer, the data alone cannot "
            "decide. Any expert's opinion makes the fit Bayesian."
        )
        can_decide = len(by_test) > 2 or bool(self.columns.having("group", "truth"))
        yield Section(knowledge.HEADING, (*panels, Knowledge("prevalence").panel(None)), text, folded=can_decide)
        text = "Tick two or more that tend to err together, as tests that detect the same thing do."
        yield Section("Tests that are not independent", (Panel("", tuple(self._dependent().values())),), text, True)

    def call(self) -> Call:
        tests, formula = self.columns.names("test"), self.columns.formula(self.form)
        dependent = {name: field for name, field in self._dependent().items() if self.form.ticked(field)}
        if len(dependent) == 1:
            self.form.refuse(next(iter(dependent.values())).name, "Tick at least one more test, or none.")
        arguments = {"tests": tests, **self._reading()} | _given(
            population=self.columns.names("group"),
            prevalence=formula,
            dependence=[list(dependent)] if dependent else None,
            **knowledge.arguments_for(self._knowledge(), Knowledge("prevalence"), self.form),
        )
        slopes = {"coefficients": Step("coefficients", _given(level=self._options().get("level")))} if formula else {}
        return self._call(
            "fit_bayes" if self._bayesian(arguments) else "fit_latent", arguments, len(tests) > 1, **slopes
        )


class TruePrevalence(Questionnaire):
    accuracy: ClassVar[list[Knowledge]] = [Knowledge(measure, "test", needed=True) for measure in ACCURACY]

    def _rare(self) -> tuple[Field, ...]:
        return (*((options.LONELY,) if self.columns.having("stratum") else ()), *_OF_FILES)

    def _own_sections(self) -> Iterator[Section]:
        text = (
            "Counts are best, since the interval then allows for their uncertainty. An opinion makes the fit Bayesian."
        )
        yield Section(knowledge.HEADING, tuple(each.panel("the test") for each in self.accuracy), text)

    def call(self) -> Call:
        columns = self.columns
        layout = [bool(columns.having(role)) for role in ("test", "positives", "tested")]
        if layout not in ([True, False, False], [False, True, True]):
            self.form.refuse(
                ROLES,
                "Choose a column for “The test's result”. Or instead choose two, for “How many were positive” and “How "
                "many were tested”.",
            )
        if columns.having("tested"):
            # That role is guessed from a name such as n, which beside totals is more often a group's size.
            self._refuse("Each row already says how many were tested. Choose “Not used”.", "count")
        test = columns.name("test") or columns.name("positives") or ""
        outside = knowledge.arguments_for({test: self.accuracy}, Knowledge("prevalence", "unasked"), self.form)
        shared = self._reading() | _given(
            pool_size=columns.name("pool"), population=columns.names("group"), prevalence=columns.formula(self.form)
        )
        if self._bayesian(outside):
            call = self._call("fit_bayes", {"tests": [test], **shared, **outside}, several=False)
            return replace(call, options={"measures": ["prevalence", *ACCURACY], **call.options})
        exact = dict(zip(ACCURACY, outside.get("known", {}).get(test, ()), strict=False))
        accuracy = exact | outside.get("validation", {}).get(test, {})
        arguments = {"test": test, **_given(tested=columns.name("tested")), **accuracy, **shared}
        return self._call("fit_prevalence", arguments, several=False)


class ScoreOrNumber(Questionnaire):
    usual = (options.CUTOFF, options.REQUIRED)
    shapes: ClassVar[dict[str, str]] = {
        "normal": "Normal",
        "lognormal": "Log-normal, or skewed",
        "2": "A titre in twofold dilutions",
        "4": "A titre in fourfold dilutions",
        "10": "A titre in tenfold dilutions",
    }

    def _rare(self) -> tuple[Field, ...]:
        several = self.columns.having("truth") and len(self.columns.having(*labels.SCORES)) > 1
        return (*((_TICKED_COMPARE,) if several else ()), *_OF_FILES)

    def _shapes(self) -> dict[str, Field]:
        scores = [] if self.columns.having("truth") else self.columns.having(*labels.SCORES)
        return {each.name: Field(f"shape-{each.key}", each.name, "choice", choices=self.shapes) for each in scores}

    def _own_sections(self) -> Iterator[Section]:
        text = "With no gold standard, the healthy and the diseased are told apart by the shape of their values."
        yield Section("The score's distribution in each state", (Panel("", tuple(self._shapes().values())),), text)

    def _cutoff(self, score: str | None) -> dict[str, Step]:
        if (criterion := self.form.choice(options.CUTOFF)) == "none":
            return {}
        required = {} if criterion == "youden" else {criterion: self.form.proportion(options.REQUIRED)}
        return {"cutoff": Step("cutoff", required | _given(level=self._options().get("level")), score)}

    def call(self) -> Call:
        scores, formula = self.columns.names(*labels.SCORES), self.columns.formula(self.form)
        if not scores:
            self.form.refuse(ROLES, "Choose a column as a score.")
        if self.columns.having("truth"):
            self._refuse("With a gold standard, make this a score too, or leave it out.", "test")
            arguments = {"score": scores, **self._reading(), **_given(covariates=formula)}
            return self._call("fit_roc", arguments, len(scores) > 1, **self._cutoff(None))
        shapes = {name: self.form.choice(field) for name, field in self._shapes().items()}
        arguments = {"tests": [*scores, *self.columns.names("test")], **self._reading()} | _given(
            continuous={name: "normal" if shape == "normal" else "lognormal" for name, shape in shapes.items()},
            dilution={name: int(shape) for name, shape in shapes.items() if shape.isdecimal()},
            prevalence=formula,
        )
        cutoff = self._cutoff(next(iter(scores), None))
        if cutoff and len(scores) > 1:
            self.form.refuse(
                options.CUTOFF.name, "With no gold standard, this page chooses a cut-off for one score only."
            )
        return self._call("fit_latent", arguments, False, **cutoff)


class SeveralReaders(Questionnaire):
    usual = (options.COMPARE,)
    rare = (options.RATIOS, options.SHRINK, options.ERROR_CELLS)

    def call(self) -> Call:
        subject, reader, reading = long = [self.columns.name(role) for role in ("subject", "reader", "reading")]
        readers = self.columns.names("test")
        arguments = self._reading() | _given(shrink=self._ticked(options.SHRINK))
        if all(long) and not readers:
            data = emdx.Long(self.data, subject=subject, test=reader, result=reading)
            return self._call("fit_latent", {"data": data, **arguments}, several=True)
        if reader or reading or not readers:
            self.form.refuse(
                ROLES,
                "With a row for each reading, choose “Which case was read”, “Who read it” and “The reading”. With a "
                "column for each reader, choose “One reader's readings” for each of those instead.",
            )
        self._refuse("With a column for each reader, each row is a case of its own. Choose “Not used”.", "subject")
        return self._call("fit_latent", {"tests": readers, **arguments}, len(readers) > 1)


class SeveralStudies(Questionnaire):
    usual = (options.EXPECTED_AT,)

    def _rare(self) -> tuple[Field, ...]:
        return (options.STRUCTURE, *options.REFERENCE, *((_TICKED_COMPARE,) if self.columns.having("which") else ()))

    def call(self) -> Call:
        columns = self.columns
        counts = {role: name for role in COUNTS_OF_A_STUDY if (name := columns.name(role))}
        for column in columns.unused:
            if column.name.casefold() in set(COUNTS_OF_A_STUDY) - set(counts):
                self.form.refuse(column.field.name, "A column with this name is always read. Give it its role.")
        reference = tuple(self.form.proportion(field, ends=True) for field in options.REFERENCE)
        structure = self.form.choice(options.STRUCTURE)
        arguments = _given(
            study=columns.name("study"),
            test=columns.name("which"),
            covariates=columns.formula(self.form),
            reference=None if reference == (1, 1) else reference,
            structure=None if structure == "correlated" else structure,
            columns={role: name for role, name in counts.items() if name != role},
        )
        return self._call("fit_meta", arguments, several=bool(columns.having("which")))


class StudyPlan(Questionnaire):
    def _own_sections(self) -> Iterator[Section]:
        yield Section("What you expect", (Panel("", options.EXPECTED),), "Write each as 0.85, or as 85%.")
        yield Section("Who will get the gold standard", (Panel("", options.VERIFIED),))
        aim = (options.MEASURE, options.GOAL, options.WIDTH, options.NULL, options.POWER)
        yield Section("What you want to show", (Panel("", aim),))

    def call(self) -> Call:
        form = self.form
        prevalence, *accuracy = map(form.proportion, options.EXPECTED)
        positives, negatives = (form.proportion(field, ends=True) for field in options.VERIFIED)
        for field, verified in zip(options.VERIFIED, (positives, negatives), strict=True):
            if not verified:
                form.refuse(field.name, "Some must be verified, or no number of subjects could tell the accuracy.")
        design = {"prevalence": prevalence, "tests": {"test": tuple(accuracy)}}
        design |= _given(verification=None if positives == negatives == 1 else {1: positives, 0: negatives})
        if form.choice(options.GOAL) == "width":
            aim = {"width": form.proportion(options.WIDTH)}
        else:
            aim = {"null": form.proportion(options.NULL), "power": form.proportion(options.POWER)}
        level = self._options().get("level")
        return Call(
            "Design",
            design,
            {"measure": form.choice(options.MEASURE), **aim, **_given(alpha=level and round(1 - level, 12))},
        )


QUESTIONNAIRES: dict[str, type[Questionnaire]] = {
    "table": OneTable,
    "verification": SomeVerified,
    "complete": SomeVerified,
    "latent": NoGoldStandard,
    "prevalence": TruePrevalence,
    "score": ScoreOrNumber,
    "readers": SeveralReaders,
    "meta": SeveralStudies,
    "plan": StudyPlan,
}
